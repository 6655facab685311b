"""The result objects, and how they are shown. The statistics are in `evaluation`."""
