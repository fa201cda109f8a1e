"""A paragraph that says what was done, for a paper's methods, and the works that it cites."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mixbayes._version import __version__
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.models.terms.linked import LatentTerm, LinkedTerm
from mixbayes.results.imputations import count_incomplete, describe_gaps
from mixbayes.results.record import Record
from mixbayes.results.summary import Section, selected_formula

# By the words that cite each in the text.
_WORKS = {
    "Ahn, Zhang and Lu 2012": "Moment-based method for random effects selection in linear mixed "
    "models. Statistica Sinica 22.",
    "Barnard and Rubin 1999": "Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 86.",
    "Bartlett, Seaman, White and Carpenter 2015": "Multiple imputation of covariates by fully "
    "conditional specification: accommodating the substantive model. Statistical Methods in "
    "Medical Research 24.",
    "Bell and McCaffrey 2002": "Bias reduction in standard errors for linear regression with "
    "multi-stage samples. Survey Methodology 28.",
    "Belloni, Chernozhukov and Hansen 2014": "Inference on treatment effects after selection among "
    "high-dimensional controls. Review of Economic Studies 81.",
    "Bondell, Krishna and Ghosh 2010": "Joint variable selection for fixed and random effects in "
    "linear mixed-effects models. Biometrics 66.",
    "Ibrahim, Zhu, Garcia and Guo 2011": "Fixed and random effects selection in mixed effects "
    "models. Biometrics 67.",
    "Nakagawa, Johnson and Schielzeth 2017": "The coefficient of determination R2 and intra-class "
    "correlation coefficient from generalized linear mixed-effects models revisited and expanded. "
    "Journal of the Royal Society Interface 14.",
    "Pan 2016": "Adaptive lasso for mixed model selection via profile log-likelihood. "
    "Dissertation, Bowling Green State University.",
    "Pustejovsky and Tipton 2018": "Small-sample methods for cluster-robust variance estimation "
    "and hypothesis testing in fixed effects models. Journal of Business and Economic Statistics "
    "36.",
    "Rubin 1987": "Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "Satterthwaite 1946": "An approximate distribution of estimates of variance components. "
    "Biometrics Bulletin 2.",
}
_SELECTORS = {
    "mcem": "penalised Monte Carlo EM (Ibrahim, Zhu, Garcia and Guo 2011)",
    "moment": "the moment method (Ahn, Zhang and Lu 2012)",
    "profile": "penalised profile likelihood (Pan 2016)",
    "cholesky_em": "constrained EM (Bondell, Krishna and Ghosh 2010)",
}
_DEFAULT_CRITERION = (
    "value of mixbayes's own critical-value criterion, which adds to the deviance, for each term, "
    "the critical value of that term's likelihood-ratio test at a level that falls with the sample "
    "size and the number of candidates"
)


def methods(
    record: Record, errors: Uncertainty | None, has_r2: bool, flags: Mapping[Any, bool]
) -> list[Section]:
    """Describe a result, given the `errors` of its report's tests and the `flags` of its checks."""
    sentences = [_model(record), *_imputation(record), *_procedure(record)]
    sentences += _inference(record, errors)
    if flags:
        flagged = _and([name.replace("_", " ") for name, flag in flags.items() if flag])
        where = ", on the first imputation," * bool(record.by_imputation)
        sentences.append(
            f"Checks of the model's assumptions{where} flagged {flagged or 'nothing'}."
        )
    if has_r2:
        sentences.append(
            "R\u00b2 and the intraclass correlation are on the scale of the linear predictor "
            "(Nakagawa, Johnson and Schielzeth 2017)."
        )
    if not record.converged:
        sentences.append("The fit did not converge.")
    text = " ".join([*sentences, f"The analysis used mixbayes {__version__}."])
    works = [f"{key[:-5]} ({key[-4:]}). {title}" for key, title in _WORKS.items() if key in text]
    return [Section("Methods", lines=[text]), Section("References", lines=works)]


def _and(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _model(record: Record) -> str:
    spec, design = record.spec, record.spec.design
    kind = "linear mixed model" if spec.family.is_gaussian else "mixed model"
    kind = kind if any(record.structure.random) else kind.replace("mixed ", "")
    features = []
    if not spec.family.is_built_in:
        features.append(f"the response distribution {spec.family.name}, written in NumPyro")
    elif not spec.family.is_gaussian:
        features.append(
            f"the {spec.family.name.replace('_', ' ')} family ({spec.family.link} link)"
        )
    for part in design.parts(record.structure.errors):
        features.append(f"{part.description} ({', '.join(design.errors.term_names(part.terms))})")
    if curves := [s.name for k, s in design.smooths.items() if record.structure.random[k]]:
        features.append(f"penalised thin plate regression splines ({', '.join(curves)})")
    features += ["weights"] if design.weights is not None or "precision" in design.rows else []
    for factor, kept in zip(design.factors, record.structure.random):
        features += [factor.description] if kept and isinstance(factor, LinkedTerm) else []
    real = (f for f in design.groupings.values() if not isinstance(f, LatentTerm))
    groups = _and([f"{np.count_nonzero(f.sizes):,} groups of {f.name}" for f in real])
    rows = f"{design.n_obs:,} observations{groups and ' from '}{groups}"
    return (
        f"We analysed {spec.response} in {rows}, "
        f"by a {kind}{' with ' if features else ''}{_and(features)}."
    )


def _imputation(record: Record) -> Iterator[str]:
    if not (gaps := record.spec.gaps):
        return
    table = describe_gaps(record.spec)
    counts = [
        f"{name} in {n_unknown:,} of {n_units:,} {level}"
        for name, level, _, _, n_unknown, n_units in table.itertuples()
        if n_unknown
    ]
    yield f"Covariates were missing in {count_incomplete(gaps):,} observations."
    if own := list(table.index[table["n_rows"].gt(0) & table["level"].ne("rows")]):
        yield f"For {_and(own)}, a value observed in any row of a group was used for all its rows."
    if not counts:
        return
    words = {"linear": "a linear model of normal scores"}
    models = [
        f"{words.get(str(model), f'a {model} model')} for {_and(list(part.index))}"
        for model, part in table[table["n_unknown"] > 0].groupby("model")
    ]
    yield (
        f"Assuming that values were missing at random, we imputed {_and(counts)}, "
        f"{gaps.n_imputations} times, by substantive-model-compatible fully conditional "
        "specification (Bartlett, Seaman, White and Carpenter 2015). The substantive model was the "
        f"{'one with all candidate terms' if record.selected else 'one analysed'}. Given the other "
        f"covariates and the means of any groups, we used {'; '.join(models)}."
    )
    if record.method == "mcem":
        yield (
            "The imputations were then renewed in the E-step of the reported model, in turn with "
            "its random effects."
        )


def _procedure(record: Record) -> Iterator[str]:
    formula, recipe = selected_formula(record), record.spec.recipe
    if record.selected:
        candidates = f" from {recipe.formula}" if recipe else ""
        yield f"Terms were selected{candidates} by {_selector(record)}."
        if record.by_imputation and record.diagnostics.get("selected_method", record.method) in (
            "auto",
            "mcem",
        ):
            yield (
                "One selection was made, from the mean deviance over the imputations, with each "
                "term's penalty raised for the information that was missing on it."
            )
    if len(record.tables.get("repairs", {}).get("cure", ())):
        cures = _and(list(record.tables["repairs"]["cure"]))
        yield f"Checks on the same data also led to a change of model ({cures})."
    if record.tested:
        yield (
            f"So that the tests of {_and(list(record.tested))} stay valid, the selection kept the "
            "tested terms, their interactions, the covariates that predict them (double selection; "
            "Belloni, Chernozhukov and Hansen 2014) and their error strata. Their random slopes "
            "were kept unless they lowered the deviance by less than 0.7 per parameter."
        )
    if formula:
        yield f"The {'selected ' * record.selected}model was {formula}."
    if record.shrunken:
        yield "Its estimates are penalised, and so shrunk towards zero."
    else:
        estimator = {
            "REML": "restricted maximum likelihood (REML)",
            "Laplace approximation": "maximum likelihood with the Laplace approximation",
        }.get(record.estimator, record.estimator)
        yield f"It was estimated by {estimator}."
    if record.by_imputation:
        yield (
            "The fits to the imputations were pooled by Rubin's rules (Rubin 1987), with degrees "
            "of freedom adjusted for the imputation (Barnard and Rubin 1999)."
        )


def _selector(record: Record) -> str:
    is_default = record.criterion == "ebic"
    if words := _SELECTORS.get(record.diagnostics.get("selected_method", record.method)):
        return words + f", tuned for the lowest {_DEFAULT_CRITERION}" * is_default
    if not record.criterion:
        return "an earlier analysis of the same data"
    lowest = _DEFAULT_CRITERION if is_default else record.criterion.upper()
    return f"a search over unpenalised fits for the lowest {lowest}"


def _inference(record: Record, errors: Uncertainty | None) -> Iterator[str]:
    if errors and errors.clusters:
        yield (
            "Standard errors were cluster-robust (CR2; Bell and McCaffrey 2002), with the "
            f"{errors.clusters.count:,} groups of {errors.clusters.name} as clusters."
        )
        if errors.clusters.crossed:
            yield "Dependence between clusters, through crossed factors, was taken from the model."
        if record.tested or not record.selected:
            yield (
                "Coefficients were tested by t tests with approximate degrees of freedom "
                "(Satterthwaite 1946), and terms by approximate Hotelling tests of type III "
                "hypotheses (Pustejovsky and Tipton 2018)."
            )
    elif errors and record.spec.family.underlying.is_gaussian:
        yield (
            "Standard errors were model-based. Coefficients were tested by t tests and terms by "
            "type III F tests, with approximate degrees of freedom (Satterthwaite 1946)."
        )
    elif errors and record.by_imputation:
        yield (
            "Standard errors were model-based. Coefficients were tested by t tests, and terms by "
            "type III F tests."
        )
    elif errors:
        yield (
            "Standard errors were model-based. Coefficients were tested by Wald z tests, and terms "
            "by type III Wald tests."
        )
    if record.selected:
        others = "other" if record.tested else "the"
        yield (
            f"The standard errors and intervals of {others} terms ignore the selection, and no "
            "p-values are given for them."
        )
