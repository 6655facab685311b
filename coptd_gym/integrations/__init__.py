"""Stable-Baselines3 (`integrations.sb3`) and Minari (`integrations.minari`)."""
