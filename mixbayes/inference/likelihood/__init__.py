"""Marginal likelihoods behind one interface."""
