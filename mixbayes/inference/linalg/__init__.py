"""Sparse and blocked linear algebra. It knows nothing of models."""
