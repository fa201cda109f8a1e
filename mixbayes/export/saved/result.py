"""A saved result, in the present format. The keys are the format; classes may change."""

import re

from mixbayes.export.saved.labels import Plain
from mixbayes.export.saved.model import read_model, read_warnings, write_model, write_warnings
from mixbayes.inference.estimates import Estimates, RandomEstimates
from mixbayes.models.design import Structure
from mixbayes.results.record import Record


def write_result(record: Record) -> Plain:
    """Describe a result."""
    return {
        "kind": "result",
        "model": write_model(record.spec),
        "kept": write_kept(record.structure),
        "method": record.method,
        "title": record.title,
        "estimator": record.estimator,
        "criterion": record.criterion,
        "selected": record.selected,
        "reml": record.reml,
        "shrunken": record.shrunken,
        "tested": record.tested,
        "converged": record.converged,
        "estimates": write_estimates(record.estimates),
        "diagnostics": record.diagnostics,
        "warnings": write_warnings(record.notes),
        "tables": record.tables,
        "path_fixed": record.path_fixed,
        "path_sd": record.path_sd,
        "chains": record.chains,
        "fitted": record.fitted,
    }


def read_result(content: Plain) -> Record:
    """Undo `write_result`."""
    content = content if "estimator" in content else content | _from_titles(content)
    return Record(
        spec=read_model(content["model"]),
        structure=read_kept(content["kept"]),
        method=content["method"],
        title=content["title"],
        estimator=content["estimator"],
        criterion=content["criterion"],
        selected=content["selected"],
        reml=content["reml"],
        shrunken=content["shrunken"],
        tested=tuple(content["tested"]),
        converged=content["converged"],
        estimates=read_estimates(content["estimates"]),
        diagnostics=content["diagnostics"],
        notes=read_warnings(content["warnings"]),
        tables=content["tables"],
        path_fixed=content["path_fixed"],
        path_sd=content["path_sd"],
        chains=content["chains"],
        fitted=content["fitted"],
    )


def _from_titles(content: Plain) -> Plain:
    """Read what older files say only in their titles."""
    selection = content["diagnostics"].get("selected_by", content["title"])
    criterion = re.match(r"Selection by (extended BIC|BIC|AIC)\b", selection)
    estimator = content["title"].rpartition("by ")[2].partition(";")[0]
    return {"estimator": estimator, "criterion": criterion[1] if criterion else ""}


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
    return {
        "fixed": estimates.fixed,
        "fixed_cov": estimates.fixed_cov,
        "random": [
            {
                "root": each.root,
                "root_spread": each.root_spread,
                "mean": each.mean,
                "cov": each.cov,
                "sensitivity": each.sensitivity,
            }
            for each in estimates.random
        ],
        "family_params": estimates.family_params,
        "family_draws": estimates.family_draws,
        "nuisance": estimates.nuisance,
        "nuisance_cov": estimates.nuisance_cov,
        "loglik": estimates.loglik,
    }


def read_estimates(estimates: Plain) -> Estimates:
    """Undo `write_estimates`."""
    return Estimates(
        fixed=estimates["fixed"],
        fixed_cov=estimates["fixed_cov"],
        random=tuple(
            RandomEstimates(e["root"], e["root_spread"], e["mean"], e["cov"], e["sensitivity"])
            for e in estimates["random"]
        ),
        family_params=estimates["family_params"],
        family_draws=estimates["family_draws"],
        nuisance=estimates["nuisance"],
        nuisance_cov=estimates["nuisance_cov"],
        loglik=estimates["loglik"],
    )
