"""The two verbs."""

from collections.abc import Iterable, Iterator
from typing import Any

from mixbayes._errors import check_flag, issue
from mixbayes._result import Result, from_record
from mixbayes.analysis.repair.advice import checked
from mixbayes.analysis.repair.run import repaired, require_repairable
from mixbayes.models.design import Structure
from mixbayes.models.model import Model, unwrap
from mixbayes.models.specification import Specification
from mixbayes.results.record import Record
from mixbayes.results.run import record_selection, run_fit, run_selector


def fit(
    model: Model,
    method: str = "auto",
    reml: bool = False,
    *,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Fit a model as it is written, without a penalty.

    Parameters
    ----------
    model : Model
        The model.
    method : {"auto", "laplace", "mcem"}
        ``"auto"`` is the maximum likelihood fit: in closed form for a Gaussian model, otherwise
        by adaptive quadrature, or by the Laplace approximation if there are several grouping
        factors. ``"laplace"`` uses that approximation with one factor too. ``"mcem"`` is Monte
        Carlo EM, which avoids it at the cost of a small Monte Carlo error.
    reml : bool
        For a Gaussian model, maximise the restricted likelihood.
    seed : int
        Fixes the Monte Carlo sample, and any imputations.
    progress : bool, optional
        Show progress on standard error. By default, at a terminal or in a notebook.
    **options
        For ``"mcem"``: ``e_step``, ``mc_tolerance``, ``max_draws`` and ``max_iter``. With
        missing covariates: ``n_imputations``. See `select`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.datasets.load("wage_panel")
    >>> result = mb.fit(mb.Model("lwage ~ exper + union + (1 | nr)", data), reml=True)
    >>> result.fixed.round(2).to_dict()
    {'Intercept': 1.24, 'exper': 0.06, 'union': 0.1}
    """
    spec = unwrap(model)
    spec.design.require_one_correlation("A fit")
    record = run_fit(spec, Structure.full(spec.design), method, reml, options, seed, progress)
    issue(record.notes)
    return from_record(record)


def select(
    model: Model,
    method: str = "auto",
    *,
    penalty: str | None = None,
    criterion: str | None = None,
    variant: str | None = None,
    keep: str | Iterable[str] = (),
    test: str | Iterable[str] | None = None,
    repair: bool | None = False,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Select the fixed and random terms of a model.

    In the lists of choices, the default comes first. An option that the method does not take is
    an error.

    Parameters
    ----------
    model : Model
        Its terms are the candidates.
    method : {"auto", "mcem", "moment", "profile", "cholesky_em"}
        ``"auto"`` searches among unpenalised fits for the lowest criterion, and serves every
        model. ``"mcem"`` is penalised Monte Carlo EM, for any model with random effects. The last
        three are penalised methods that need a Gaussian response, one grouping factor and no
        error structure.
    penalty : {"alasso", "scad", "lasso", "mcp"}
        For ``"mcem"``: the adaptive lasso, SCAD, the lasso or the minimax concave penalty.
    criterion : str
        How models are compared. The choices depend on the method:

        - ``"auto"``: ebic, bic, aic.
        - ``"mcem"``: ebic, bic, icq, icq_aic, re.
        - ``"moment"``: bic2, bic1, gcv1, gcv2.
        - ``"profile"``: bic, aic, gcv.
        - ``"cholesky_em"``: bic, aic, hqic.

        ``"ebic"`` is the critical-value criterion, which penalises each term by the critical
        value of its likelihood-ratio test. It is not Chen and Chen's extended BIC.
    variant : str
        The form of the method. For ``"moment"``: sandwich, iterative, one_step, hard. For
        ``"profile"``: two_stage, joint.
    keep : list of str
        Terms that must stay, like ``["age", "1|subject", "period|subject"]``. The fixed intercept
        always stays. Here and in `test`, ``"a * b"`` stands for ``a``, ``b`` and ``a:b``.
    test : list of str
        Fixed terms to be tested, with their interactions. They stay, and the rest is selected so
        that their p-values and intervals hold; a Gaussian model is then estimated by REML. For
        ``"auto"`` only.
    repair : bool
        For ``"auto"``: also try the cures for the faults that `Result.check` finds, keep those
        that lower the criterion, and select again. The summary says what was changed.
    seed : int
        Fixes the Monte Carlo sample, any imputations, and the folds of cross-validation.
    progress : bool, optional
        Show progress on standard error. By default, at a terminal or in a notebook.
    **options
        The other parameters below.

    Returns
    -------
    Result

    Warns
    -----
    AssumptionWarning
        If the selected model fails a check, so that some of its terms may be artefacts.

    Other Parameters
    ----------------
    n_imputations : int
        With ``Model(..., missing="impute")``. By default 10 to 40, as more values are missing.
    hierarchy : bool
        For ``"auto"`` and ``"mcem"``: keep a fixed effect for every random slope. Default False.
    adaptive_weights : str
        The pilot estimates of an adaptive lasso on the fixed effects: mle, ridge. For
        ``"moment"``: gls, ols, none, ridge. Not for ``"auto"``.
    n_lambdas : int
        The number of values in a penalty's grid. By default it is 8 for ``"mcem"``, 100 for
        ``"moment"``, and 30 for ``"profile"`` and ``"cholesky_em"``.
    lambda_fixed, lambda_random : float or sequence of float
        For ``"mcem"``: penalty parameters, on the standardised scale, in place of the grids.
        Unlike chosen ones, they are not relaxed for the final estimates.
    e_step : {"auto", "exact", "sample"}
        For ``"mcem"``. By default a Gaussian model's E-step is exact, and any other's is sampled.
    mc_tolerance : float
        For ``"mcem"``: the Monte Carlo error allowed, in standard errors. Default 0.05.
    max_draws, max_iter : int
        For ``"mcem"``: limits on the draws per group (16,384) and the iterations per fit (200).
    fixed_criterion : {"bic", "gcv", "cv"}
        For ``"moment"``: how the penalty on the fixed effects is tuned.

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.datasets.load("wage_panel")
    >>> model = mb.Model("lwage ~ exper + union + hisp + (exper | nr)", data)
    >>> mb.select(model).formula
    'lwage ~ exper + union + (1 + exper | nr)'
    >>> mb.select(model, keep="hisp").selected_fixed
    ['Intercept', 'exper', 'union', 'hisp']
    """
    check_flag("repair", False if repair is None else repair)
    # A repair reads the names more than once.
    keep = list(keep) if isinstance(keep, Iterator) else keep
    test = list(test) if isinstance(test, Iterator) else test
    options |= {"penalty": penalty, "criterion": criterion, "variant": variant, "test": test}

    def run(spec: Specification) -> Record:
        return record_selection(run_selector(spec, method, keep, options, seed, progress), method)

    spec = unwrap(model)
    if repair:
        require_repairable(spec, method)
        record = repaired(spec, run, keep, options, progress)
    else:
        record = checked(run(spec), keep, bool(options.get("hierarchy")))
    issue(record.notes)
    return from_record(record)
