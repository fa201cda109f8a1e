"""Time one contestant on some cases: python contestants.py WHO CLOCK CASES.json

`speed.py` calls this, with the peers' own interpreter for a peer. So it imports only what the
contestant needs. It prints a line of JSON for each case.
"""

import json
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

BAR = re.compile(r"\+\s*\(([^()|]+)\|([^()]+)\)")


def mixbayes(verb, method):
    import mixbayes as mb

    run, _ = getattr(mb, verb), mb.Model
    if method == "moment":
        import cvxpy  # noqa: F401
    return lambda formula, data, family, **more: (
        run(mb.Model(formula, data, family, **more), method).loglik
    )


def glmm():
    import glmm

    def fit(formula, data, family):
        family = {"bernoulli": "binomial", "negative_binomial": "negativebinomial"}.get(family)
        options = {"family": family} if family else {"reml": False, "satterthwaite": False}
        return glmm.fit(data, formula.replace("~ 1 +", "~"), **options).loglik

    return fit


def mixedlm():
    import mixedlm

    def fit(formula, data, family):
        if family == "gaussian":
            return mixedlm.lmer(formula, data, REML=False).logLik()
        if family == "negative_binomial":
            return mixedlm.glmer_nb(formula, data).logLik()
        return mixedlm.glmer(formula, data, family=mixedlm.families.Binomial()).logLik()

    return fit


def mixedlm_rs():
    import mixedlm_rs

    def fit(formula, data, family):
        ((random, group),) = BAR.findall(formula)
        model = mixedlm_rs.mixedlm(
            BAR.sub("", formula), data, groups=data[group.strip()], re_formula=f"~{random}"
        )
        return model.fit(reml=False).llf

    return fit


def gpboost():
    import gpboost
    import patsy

    def fit(formula, data, family):
        groups = [group.strip() for _, group in BAR.findall(formula)]
        y, X = patsy.dmatrices(BAR.sub("", formula), data)
        likelihood = "bernoulli_logit" if family == "bernoulli" else family
        model = gpboost.GPModel(group_data=data[groups], likelihood=likelihood)
        model.fit(y=np.asarray(y)[:, 0], X=np.asarray(X))
        return -model.get_current_neg_log_likelihood()

    return fit


PEERS = {"glmm": glmm, "mixedlm": mixedlm, "mixedlm-rs": mixedlm_rs, "gpboost": gpboost}


def main(who, clock, cases):
    warnings.simplefilter("ignore")
    fit, now = PEERS[who]() if who in PEERS else mixbayes(*who.split()), getattr(time, clock)
    for case in json.loads(Path(cases).read_text()):
        data, seconds = pd.read_csv(case["file"]), []
        while len(seconds) < case["repeats"] and sum(seconds) < case["seconds"]:
            start = now()
            loglik = fit(case["formula"], data, case["family"], **case["options"])
            seconds.append(now() - start)
        # getrusage would not do: its peak includes that of the parent.
        peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
        print(json.dumps({"seconds": seconds, "loglik": float(loglik), "peak_kb": int(peak)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
