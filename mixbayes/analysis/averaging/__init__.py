"""Bayesian model averaging. See docs/averaging.md for the priors and the method."""
