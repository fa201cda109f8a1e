"""A saved result, in the present format. The keys are the format; classes may change."""

from mixbayes.export.saved.labels import Plain, read_fields, write_fields
from mixbayes.export.saved.model import read_model, read_warnings, write_model, write_warnings
from mixbayes.inference.estimates import Estimates, RandomEstimates
from mixbayes.models.design import Structure
from mixbayes.results.record import Record

_RECORD = (
    "method", "title", "estimator", "criterion", "selected", "reml", "shrunken", "converged",
    "diagnostics", "tables", "path_fixed", "path_sd", "chains", "fitted", "parameters", "n_idle",
)  # fmt: skip
_ESTIMATES = (
    "fixed", "fixed_cov", "family_params", "family_draws", "nuisance", "nuisance_cov", "loglik",
)  # fmt: skip
_RANDOM = ("root", "root_spread", "mean", "cov", "sensitivity")


def write_result(record: Record) -> Plain:
    """Describe a result."""
    return {
        "kind": "result",
        "model": write_model(record.spec),
        "kept": write_kept(record.structure),
        "tested": record.tested,
        "estimates": write_estimates(record.estimates),
        "by_imputation": [write_estimates(each) for each in record.by_imputation],
        "warnings": write_warnings(record.notes),
        **write_fields(record, _RECORD),
    }


def read_result(content: Plain) -> Record:
    """Undo `write_result`."""
    return Record(
        spec=read_model(content["model"]),
        structure=read_kept(content["kept"]),
        tested=tuple(content["tested"]),
        estimates=read_estimates(content["estimates"]),
        by_imputation=tuple(map(read_estimates, content.get("by_imputation", ()))),
        notes=read_warnings(content["warnings"]),
        **read_fields(content, _RECORD),
    )


def write_kept(structure: Structure) -> Plain:
    """Describe a set of terms."""
    return {
        "fixed": sorted(structure.fixed),
        "random": [sorted(terms) for terms in structure.random],
        "correlated": structure.correlated,
        "ranks": structure.ranks,
        "errors": sorted(structure.errors),
    }


def read_kept(kept: Plain) -> Structure:
    """Undo `write_kept`."""
    return Structure(
        fixed=frozenset(kept["fixed"]),
        random=tuple(map(frozenset, kept["random"])),
        correlated=tuple(kept["correlated"]),
        errors=frozenset(kept["errors"]),
        ranks=tuple(kept["ranks"]),
    )


def write_estimates(estimates: Estimates) -> Plain:
    """Describe estimates."""
    random = [write_fields(each, _RANDOM) for each in estimates.random]
    return {"random": random, **write_fields(estimates, _ESTIMATES)}


def read_estimates(estimates: Plain) -> Estimates:
    """Undo `write_estimates`."""
    random = tuple(RandomEstimates(**read_fields(each, _RANDOM)) for each in estimates["random"])
    return Estimates(random=random, **read_fields(estimates, _ESTIMATES))
