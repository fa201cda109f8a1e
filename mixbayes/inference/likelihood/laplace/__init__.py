"""The Laplace approximation, for any family and any random terms."""
