"""Argument checks, errors, observations, storage, progress and compilation."""
