"""Models that the user wrote in NumPyro."""
