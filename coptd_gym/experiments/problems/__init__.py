"""Problem and agent files."""
