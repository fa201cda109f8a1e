"""Select the terms of a mixed model of counts by Monte Carlo EM, and save an ArviZ plot."""

import warnings

from matplotlib import pyplot

import mixbayes as mb

# On import, ArviZ 0.23 announces its next version.
with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz as az

data = mb.datasets.load("epilepsy")
formula = "y ~ log(base) * trt + log(age) + period + (1 + period | subject)"
result = mb.select(mb.Model(formula, data, family="negative_binomial"), method="mcem", seed=0)
print(result)

az.plot_forest(result.to_arviz(), var_names=["fixed", "sd_subject"], combined=True)
pyplot.savefig("epilepsy.png", bbox_inches="tight")
print("\nSaved epilepsy.png")
