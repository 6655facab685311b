"""Grids of settings, run over several seeds."""
