"""The neural method: value and ratio networks. JAX is imported when one is first trained."""
