"""The tabular method, for states and actions that repeat."""
