"""Readers of logs, with a file for each kind of source."""
