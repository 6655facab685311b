"""Lazy scaling and traces, which make a step cost as much as its active features."""
