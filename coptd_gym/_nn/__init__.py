"""Networks, their optimiser, the training loop, and encoders of observations."""
