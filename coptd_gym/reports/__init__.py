"""Estimates, reports and comparisons, and how their intervals are formed."""
