"""Deciding where the episodes of a log end, whatever its source."""
