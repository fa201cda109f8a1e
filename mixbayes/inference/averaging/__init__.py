"""The posterior over models. See docs/averaging.md for the priors and the method."""
