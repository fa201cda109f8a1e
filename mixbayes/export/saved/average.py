"""A saved average, in the present format."""

from mixbayes.analysis.averaging.posterior import Component, Posterior
from mixbayes.export.saved.labels import Plain, read_fields, write_fields
from mixbayes.export.saved.model import read_model, read_warnings, write_model, write_warnings
from mixbayes.export.saved.result import read_estimates, read_kept, write_estimates, write_kept

_POSTERIOR = ("level", "terms", "models", "fixed", "draws", "diagnostics")


def write_average(posterior: Posterior) -> Plain:
    """Describe an average."""
    return {
        "kind": "average",
        "model": write_model(posterior.spec),
        **write_fields(posterior, _POSTERIOR),
        "components": [
            {"weight": weight, "kept": write_kept(kept), "estimates": write_estimates(estimates)}
            for weight, kept, estimates in posterior.components
        ],
        "warnings": write_warnings(posterior.notes),
    }


def read_average(content: Plain) -> Posterior:
    """Undo `write_average`."""
    return Posterior(
        spec=read_model(content["model"]),
        **read_fields(content, _POSTERIOR),
        components=tuple(
            Component(each["weight"], read_kept(each["kept"]), read_estimates(each["estimates"]))
            for each in content["components"]
        ),
        notes=read_warnings(content["warnings"]),
    )
