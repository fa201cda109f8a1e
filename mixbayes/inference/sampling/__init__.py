"""Markov chain Monte Carlo, by NumPyro."""
