"""The learned model. JAX is imported when one is first trained."""
