"""Frames of a rollout, with charts of what is known about the target."""
