"""The likelihood of a linear mixed model, in closed form."""
