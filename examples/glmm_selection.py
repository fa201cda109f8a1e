"""Select the terms of a mixed model of counts by Monte Carlo EM, and save an ArviZ plot."""

import arviz as az
from matplotlib import pyplot

import mixbayes as mb

data = mb.datasets.load("epilepsy")
formula = "y ~ log(base) * trt + log(age) + period + (1 + period | subject)"
result = mb.select(mb.Model(formula, data, family="negative_binomial"), method="mcem", seed=0)
print(result)

az.plot_forest(result.to_arviz(), var_names=["fixed", "sd_subject"], combined=True)
pyplot.savefig("epilepsy.png", bbox_inches="tight")
print("\nSaved epilepsy.png")
