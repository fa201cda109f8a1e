"""The posterior over models. See docs/methods/averaging.md for the priors and the method."""
