"""Plots, the web page and the panels of a rollout. They take plain numbers."""
