"""A paragraph that says what was done, for a paper's methods, and the works that it cites."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mixbayes._version import __version__
from mixbayes.analysis.averaging.posterior import Posterior
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.models.design import Structure
from mixbayes.models.specification import Specification
from mixbayes.models.terms.linked import LatentTerm, LinkedTerm
from mixbayes.results.imputations import count_incomplete, describe_gaps
from mixbayes.results.record import Record, selection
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
    "Johnson and Rossell 2010": "On the use of non-local prior densities in Bayesian hypothesis "
    "tests. Journal of the Royal Statistical Society B 72.",
    "Meinshausen 2007": "Relaxed lasso. Computational Statistics and Data Analysis 52.",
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
    "Wood 2003": "Thin plate regression splines. Journal of the Royal Statistical Society B 65.",
    "Wood 2013": "On p-values for smooth components of an extended generalized additive model. "
    "Biometrika 100.",
}
_SELECTORS = {
    "mcem": "penalised likelihood (after Ibrahim, Zhu, Garcia and Guo 2011)",
    "moment": "the moment method (Ahn, Zhang and Lu 2012)",
    "profile": "penalised profile likelihood (Pan 2016)",
    "cholesky_em": "constrained EM (Bondell, Krishna and Ghosh 2010)",
}
# A title is where every saved format holds a selector's options.
_OPTIONS = re.compile(
    r"Selection by (?:(?P<engine>.+): (?P<penalty>.+)|.+ \((?P<variant>.+)\)), "
    r"tuned by (?P<tuning>[^;]+)"
)
_DEFAULT_CRITERION = (
    "mixbayes's own critical-value criterion, which adds to the deviance, for each term, "
    "the critical value of that term's likelihood-ratio test at a level that falls with the sample "
    "size and the number of candidates"
)
_FAMILY_WORDS = {
    "poisson": "Poisson",
    "bernoulli": "Bernoulli",
    "student": "Student",
    "nbinom1": "negative binomial (NB1)",
}


def methods(
    record: Record, errors: Uncertainty | None, has_r2: bool, flags: Mapping[Any, bool]
) -> list[Section]:
    """Describe a result, given the `errors` of its report's tests and the `flags` of its checks."""
    sentences = [_model(record.spec, record.structure), *_imputation(record.spec, record.selected)]
    sentences += [*_selection(record), *_estimation(record), *_inference(record, errors)]
    if flags:
        flagged = _and([name.replace("_", " ") for name, flag in flags.items() if flag])
        where = ", on the first imputation," * bool(record.by_imputation)
        sentences.append(
            f"Checks of the final model's assumptions{where} flagged {flagged or 'nothing'}."
        )
    if has_r2:
        sentences.append(
            "R\u00b2 and any intraclass correlation are on the scale of the linear predictor "
            "(Nakagawa, Johnson and Schielzeth 2017)."
        )
    if not record.converged:
        sentences.append("The fit did not converge.")
    return _with_references(sentences)


def methods_of_average(posterior: Posterior) -> list[Section]:
    """Describe an average over models."""
    spec, diagnostics = posterior.spec, posterior.diagnostics
    how = "sampled by four Markov chains" if diagnostics["sampled"] else "enumerated"
    sentences = [
        _model(spec, Structure.full(spec.design)),
        *_imputation(spec, True),
        f"Inclusion probabilities and estimates came from {_averaging(spec)}.",
        "Coefficients had mixtures of normal priors, which are non-local at large scales (Johnson "
        "and Rossell 2010), and random effects had Wishart priors on their covariance. The scales "
        "of both were set from the data.",
        f"Variances were integrated out by importance sampling, and the fixed terms were {how}.",
    ]
    if not spec.family.underlying.is_gaussian:
        sentences.append("The log-likelihood was approximated as quadratic in the coefficients.")
    if spec.gaps:
        sentences.append(
            "The imputations were pooled by their mean log-likelihood, flattened to the variances "
            "of Rubin's rules (Rubin 1987)."
        )
    return _with_references(sentences)


def _with_references(sentences: list[str]) -> list[Section]:
    text = " ".join([*sentences, f"The analysis used mixbayes {__version__}."])
    works = [f"{key[:-5]} ({key[-4:]}). {title}" for key, title in _WORKS.items() if key in text]
    return [Section("Methods", lines=[text]), Section("References", lines=works)]


def _and(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _model(spec: Specification, structure: Structure) -> str:
    design = spec.design
    kind = "linear mixed model" if spec.family.is_gaussian else "mixed model"
    kind = kind if any(structure.random) else kind.replace("mixed ", "")
    features = []
    if not spec.family.is_built_in:
        features.append(f"the likelihood of the NumPyro function {spec.family.name}")
    elif not spec.family.is_gaussian:
        name = " ".join(_FAMILY_WORDS.get(word, word) for word in spec.family.name.split("_"))
        features.append(f"the {name} family ({spec.family.link} link)")
    for part in design.parts(structure.errors):
        features.append(f"{part.description} ({', '.join(design.errors.term_names(part.terms))})")
    if curves := [s.name for k, s in design.smooths.items() if structure.random[k]]:
        features.append(f"penalised thin plate regression splines ({', '.join(curves)}; Wood 2003)")
    features += ["weights"] if design.weights is not None or "precision" in design.rows else []
    for factor, kept in zip(design.factors, structure.random):
        features += [factor.description] if kept and isinstance(factor, LinkedTerm) else []
    real = (
        f for f in design.groupings.values() if not isinstance(f, LatentTerm) and f.sizes.max() > 1
    )
    groups = _and([f"{np.count_nonzero(f.sizes):,} groups of {f.name}" for f in real])
    rows = f"{design.n_obs:,} observations{groups and ' from '}{groups}"
    return (
        f"We analysed {spec.response} in {rows}, "
        f"using a {kind}{' with ' if features else ''}{_and(features)}."
    )


def _imputation(spec: Specification, has_candidates: bool) -> Iterator[str]:
    if not (gaps := spec.gaps):
        return
    table = describe_gaps(spec)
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
        f"{'one with all candidate terms' if has_candidates else 'one analysed'}. Given the other "
        f"covariates and the means of any groups, we used {'; '.join(models)}."
    )


def _candidates(spec: Specification) -> str:
    errors = spec.design.errors
    names = _and(errors.term_names(set(range(len(errors.terms)))))
    terms = spec.recipe.formula if spec.recipe else _terms(spec, Structure.full(spec.design))
    return (
        f"the terms {'of ' * bool(spec.recipe)}{terms}"
        + f", and the error terms {names}" * bool(names)
    )


def _terms(spec: Specification, structure: Structure) -> str:
    return _and([name for name, kept in selection(spec.design, structure).items() if kept])


def _averaging(spec: Specification) -> str:
    return f"Bayesian model averaging over {_candidates(spec)}"


def _selection(record: Record) -> Iterator[str]:
    if not record.selected:
        return
    method = record.diagnostics.get("selected_method", record.method)
    title = record.diagnostics.get("selected_by", record.title)
    if method == "average":
        rate = title.partition(";")[0].removeprefix("Selection ")
        yield f"Terms were selected {rate}, from {_averaging(record.spec)}."
        return
    yield f"The candidates were {_candidates(record.spec)}."
    if method in _SELECTORS:
        yield f"Terms were selected by {_SELECTORS[method]}."
        yield from _tuning(title, record.criterion)
    elif record.criterion:
        name = _DEFAULT_CRITERION if record.criterion == "ebic" else record.criterion.upper()
        yield f"Terms were selected by a search over unpenalised fits that minimised {name}."
    else:
        yield "Terms were selected by an earlier analysis of the same data."
    if record.by_imputation:
        yield (
            "One selection was made, from the mean deviance over the imputations. To allow for the "
            "missing information, the criterion's penalty for each term was raised by half of the "
            "amount that would match a Wald test under Rubin's rules."
        )
    if cures := list(record.tables.get("repairs", {}).get("cure", ())):
        faults = dict.fromkeys(name.replace("_", " ") for name in record.tables["repairs"]["check"])
        changes = "; ".join(re.sub(r"(^|and )\+ ", r"\1the term ", cure) for cure in cures)
        yield (
            f"Checks on the same data found {_and(list(faults))}, which led to a change of model "
            f"({changes}), after which the "
            "selection was repeated."
        )
    if record.tested:
        yield (
            f"So that the tests of {_and(list(record.tested))} stay valid, the selection kept the "
            "tested terms, their interactions, the covariates that predict them (double selection; "
            "Belloni, Chernozhukov and Hansen 2014) and their error strata. Any random slopes that "
            "the tests depend on were kept unless they lowered the deviance by less than 0.7 per "
            "parameter."
        )


def _tuning(title: str, criterion: str) -> Iterator[str]:
    if not (options := _OPTIONS.match(title)):
        return
    if options["penalty"]:
        yield f"The {options['penalty']} penalty was used, with fits by {options['engine']}."
    elif not title.startswith("Selection by constrained EM"):
        yield f"Its {options['variant'].replace('_', '-')} variant was used."
    if criterion == "re":
        yield "The penalty parameters came from those authors' random-effects estimator."
        return
    name = _DEFAULT_CRITERION if criterion == "ebic" else options["tuning"]
    is_moment = title.startswith("Selection by the moment")
    yield f"The penalty{' on the random effects' * is_moment} was tuned by {name}."
    if criterion in ("ebic", "bic"):
        yield "The criterion was evaluated at the unpenalised fit of each set of terms."


def _estimation(record: Record) -> Iterator[str]:
    which = "selected model" if record.selected else "model"
    if formula := selected_formula(record):
        yield f"The {which} was {formula}."
    elif terms := _terms(record.spec, record.structure):
        yield f"The {which} had the terms {terms}."
    if record.shrunken:
        if record.diagnostics.get("lambda_relaxation", 1) < 1:
            yield "The penalty on the selected terms was then relaxed (after Meinshausen 2007)."
        yield "The estimates are penalised, and so shrunk towards zero."
    else:
        estimator = {
            "REML": "restricted maximum likelihood (REML)",
            "Laplace approximation": "maximum likelihood with the Laplace approximation",
        }.get(record.estimator, record.estimator)
        using = "maximum likelihood, using " * (record.method == "mcem")
        yield f"It was estimated by {using}{estimator}."
    if record.by_imputation:
        if record.method == "mcem":
            yield "The imputations were renewed in the E-step, in turn with the random effects."
        adjusted = ", with degrees of freedom adjusted for the imputation (Barnard and Rubin 1999)"
        yield (
            "The fits to the imputations were pooled by Rubin's rules (Rubin 1987)"
            f"{adjusted * (not record.shrunken)}."
        )


def _inference(record: Record, errors: Uncertainty | None) -> Iterator[str]:
    if errors and errors.clusters:
        yield (
            "Standard errors were cluster-robust (CR2; Bell and McCaffrey 2002), with the "
            f"{errors.clusters.count:,} groups of {errors.clusters.name} as clusters."
        )
        if not record.spec.family.underlying.is_gaussian:
            yield "They were computed from the model linearised at its estimates."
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
    if errors and any(
        record.structure.random[k] and (s.name in record.tested or not record.selected)
        for k, s in record.spec.design.smooths.items()
    ):
        yield "Smooths were tested together with their linear terms (after Wood 2013)."
    if record.selected:
        others = "other" if record.tested else "the"
        yield (
            f"The standard errors and intervals of {others} terms ignore the selection, and no "
            "p-values are given for them."
        )
