"""Training and scoring the network of `DeepCOPTD`, for the agent and for `evaluate`."""
