"""Sample the selected model's posterior, and check it in ArviZ."""

import arviz as az
from matplotlib import pyplot

import mixbayes as mb

model = mb.simulation.design("poisson").model(seed=0)
result = mb.select(model)
idata = result.to_arviz("nuts", draws=500, warmup=500, log_likelihood="group")

print(az.summary(idata, var_names=["fixed", "sd_group"]))
print(az.loo(idata))  # leaves out one group at a time
az.plot_trace(idata, var_names=["fixed", "sd_group"])
pyplot.savefig("trace.png", bbox_inches="tight")
idata.to_netcdf("posterior.nc")
