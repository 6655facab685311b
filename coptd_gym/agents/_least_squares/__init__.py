"""COP-TD's fixed point by least squares, for the agents and for the methods of `evaluate`."""
