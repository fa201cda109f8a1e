"""A saved average, in the present format."""

from mixbayes.analysis.averaging.posterior import Component, Posterior
from mixbayes.export.saved.labels import Plain
from mixbayes.export.saved.model import read_model, read_warnings, write_model, write_warnings
from mixbayes.export.saved.result import read_estimates, read_kept, write_estimates, write_kept


def write_average(posterior: Posterior) -> Plain:
    """Describe an average."""
    return {
        "kind": "average",
        "model": write_model(posterior.spec),
        "level": posterior.level,
        "terms": posterior.terms,
        "models": posterior.models,
        "fixed": posterior.fixed,
        "draws": posterior.draws,
        "components": [
            {"weight": weight, "kept": write_kept(kept), "estimates": write_estimates(estimates)}
            for weight, kept, estimates in posterior.components
        ],
        "diagnostics": posterior.diagnostics,
        "warnings": write_warnings(posterior.notes),
    }


def read_average(content: Plain) -> Posterior:
    """Undo `write_average`."""
    return Posterior(
        spec=read_model(content["model"]),
        level=content["level"],
        terms=content["terms"],
        models=content["models"],
        fixed=content["fixed"],
        draws=content["draws"],
        components=tuple(
            Component(each["weight"], read_kept(each["kept"]), read_estimates(each["estimates"]))
            for each in content["components"]
        ),
        diagnostics=content["diagnostics"],
        notes=read_warnings(content["warnings"]),
    )
