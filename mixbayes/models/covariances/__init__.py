"""Covariance structures, one to a file."""
