"""Monte Carlo EM and model averaging with missing covariates."""

import numpy as np
import pandas as pd
import pytest

import mixbayes as mb
from mixbayes.inference.averaging.imputations import rescaled
from mixbayes.inference.imputation.mean_likelihood import over_imputations
from mixbayes.inference.imputation.sampler import imputed
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.choose import quick_likelihood
from mixbayes.inference.outcome import Task
from mixbayes.inference.problem import Problem
from mixbayes.models.design import Structure
from mixbayes.models.model import unwrap

FORMULA = "y ~ x + z + (1 | g)"


def _data(seed=0, effect=0.0):
    """Return whole data, and a copy in which x and z are missing, x mostly where y is high."""
    random = np.random.default_rng(seed)
    g, (x, z, noise) = np.repeat(np.arange(50), 6), random.standard_normal((3, 300))
    y = x + effect * z + random.standard_normal(50)[g] + noise
    whole = pd.DataFrame({"y": y, "x": x, "z": z, "g": g})
    lost = random.random((2, 300)) < [np.where(y > 0, 0.6, 0.05), np.full(300, 0.5)]
    return whole, whole.assign(x=whole.x.mask(lost[0]), z=whole.z.mask(lost[1]))


def _model(formula=FORMULA, data=None, **options):
    return mb.Model(formula, _data()[1] if data is None else data, missing="impute", **options)


@pytest.mark.parametrize("options", [{}, {"dispersion": "~ x"}])
def test_a_shared_scale_leaves_each_imputation_its_own_fit(options):
    spec = unwrap(_model("y ~ x * z + (x | g)", **options))
    full = Structure.full(spec.design)
    task = imputed(Task(Problem(spec), full), 3)
    mean = over_imputations(task)
    for problem, shared in zip(task.completed, mean.each):
        own, fit = quick_likelihood(problem).fit(full), shared.fit(full)
        assert fit.loglik == pytest.approx(own.loglik, abs=1e-4)
        assert task.problem.user_coef(fit.params.coef) == pytest.approx(
            problem.user_coef(own.params.coef), abs=1e-3
        )
    best = mean.fit(full)
    layouts = [Layout(each.problem, full) for each in mean.each]
    logliks = [each.loglik(own, own.pack(best.params)) for each, own in zip(mean.each, layouts)]
    assert best.converged
    assert best.loglik == pytest.approx(np.mean(logliks))


def test_rescaling_keeps_a_quadratic_s_peak_and_widens_it():
    root, widths = np.random.default_rng(0).standard_normal((9, 4)), np.array([1.0, 1.5, 0.8])
    old = root.T @ root
    new = rescaled(old, widths)
    point = np.append(np.linalg.solve(old[:3, :3], old[:3, 3]), -1)
    assert new @ point == pytest.approx(old @ point)
    variances = [np.linalg.inv(each[:3, :3]).diagonal() for each in (old, new)]
    assert variances[1] == pytest.approx(variances[0] * widths**2)


@pytest.mark.parametrize("e_step", ["exact", "sample"])
def test_a_fit_agrees_with_multiple_imputation(e_step):
    model = _model()
    reference = mb.fit(model, n_imputations=40).table()
    result = mb.fit(model, "mcem", e_step=e_step, n_imputations=15)
    table = result.table()
    assert result.converged
    assert (np.abs(table.estimate - reference.estimate) < 0.6 * reference.se).all()
    assert table.se.to_numpy() == pytest.approx(reference.se, rel=0.3)
    assert table.fmi["z"] > 0.2
    assert ("r_hat" in result.diagnostics) == (e_step == "sample")


def test_one_selection_that_follows_the_seed_and_not_the_rows_order():
    data = _data()[1]
    first, again, other = (
        mb.select(_model(data=rows), "mcem", seed=seed, n_imputations=6)
        for rows, seed in ((data, 1), (data.sample(frac=1, random_state=0), 1), (data, 2))
    )
    assert first.formula == "y ~ x + (1 | g)"
    assert first.fixed["x"] == pytest.approx(1, abs=0.2)
    assert again.fixed.to_numpy() == pytest.approx(first.fixed, abs=1e-4)
    assert other.fixed["x"] != first.fixed["x"]


def test_the_criterion_charges_more_for_an_imputed_term():
    def charge(model):
        path = mb.select(model, "mcem", criterion="bic", lambda_fixed=0, lambda_random=0).path
        return (path.criterion + 2 * path.loglik).iloc[0]

    # Half of z is missing, so its r is near 1, and it should pay about double.
    assert charge(_model()) > charge(mb.Model(FORMULA, _data()[0])) + 0.5 * np.log(300)


def test_an_average_has_the_uncertainty_of_rubins_rules():
    model = _model(data=_data(effect=0.6)[1])
    table = mb.fit(model, n_imputations=30).table()
    average = mb.average(model, keep=["x", "z"], n_imputations=30)
    widths = (average.intervals.upper - average.intervals.lower) / 3.92
    assert (np.abs(average.fixed - table.estimate) < 0.2 * table.se).all()
    assert widths.to_numpy() == pytest.approx(table.se, rel=0.12)
    assert table.fmi["z"] > 0.3


def test_an_average_says_that_it_imputed_and_selects_from_the_imputations(tmp_path):
    average = mb.average(_model(), n_imputations=5)
    assert average.fixed_probability["x"] > 0.99 > 0.5 > average.fixed_probability["z"]
    average.save(path := tmp_path / "average.mixbayes")
    summary, average = average.summary(), mb.load(path)
    assert average.summary() == summary
    assert "missing at random" in " ".join(summary.split())
    assert average.select(fdr=0.05).table().fmi["x"] > 0
    assert np.corrcoef(average.predict(), _data()[0].y)[0, 1] > 0.7


def test_with_nothing_missing_the_results_are_those_of_dropping():
    whole = _data()[0]
    for run in (mb.average, lambda model: mb.select(model, "mcem")):
        assert run(_model(data=whole)).fixed.equals(run(mb.Model(FORMULA, whole)).fixed)


def test_what_cannot_allow_for_imputation_is_refused():
    for criterion in ("icq", "icq_aic", "re"):
        with pytest.raises(mb.InputError, match="imputed covariates"):
            mb.select(_model(), "mcem", criterion=criterion, n_imputations=3)
    with pytest.raises(mb.InputError, match="stability cannot honour missing"):
        mb.stability(_model())
    with pytest.raises(mb.InputError, match="n_imputations needs"):
        mb.average(mb.Model(FORMULA, _data()[0]), n_imputations=5)
