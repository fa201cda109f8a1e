"""Bayesian model averaging. See docs/methods/averaging.md for the priors and the method."""
