"""Format version 1, which is read by turning its content into that of version 2."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mixbayes._arrays import Array
from mixbayes.export.saved.labels import Plain
from mixbayes.models.families import FAMILIES
from mixbayes.models.formula.encoding import Variable
from mixbayes.models.formula.version1 import migrate as migrate_variable


def migrate(data: Any, array: Callable[[int], Array]) -> Plain:
    """Return the version 2 content of a version 1 document's ``result``."""
    old = _decode(data, array)
    same = ("method", "title", "selected", "converged", "diagnostics", "tables", "chains", "fitted")
    return {key: old[key] for key in (*same, "path_fixed", "path_sd")} | {
        "kind": "result",
        "model": _model(old["spec"]),
        "kept": old["structure"] | {"ranks": [], "errors": []},
        "reml": old["title"].endswith("REML"),
        "shrunken": old["title"].startswith("Selection") and old["method"] != "auto",
        "tested": [],
        "estimates": _estimates(old["estimates"], old["spec"]["family"]),
        "warnings": old["notes"],
    }


def _decode(data: Any, array: Callable[[int], Array]) -> Any:
    """In version 1, every JSON object has one key, which names the type of its value."""
    if isinstance(data, list):
        return [_decode(item, array) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, content),) = data.items()
    if isinstance(content, dict):
        return {name: _decode(value, array) for name, value in content.items()}
    builders: dict[str, Callable[[Any], Any]] = {
        "array": array,
        "float": float,
        "map": dict,
        "index": lambda levels: [dict(zip(("name", "values", "zone"), each)) for each in levels],
        **dict.fromkeys(("tuple", "set", "warning"), list),
    }
    return builders[tag](_decode(content, array))


def _model(old: Plain) -> Plain:
    design, family, recipe = old["design"], old["family"], old["recipe"]
    factors = [
        factor | {"variables": factor["product"], "codes": factor["group_index"], "rank": None}
        for factor in design["factors"]
    ]
    options = {"family": family["name"], "link": family["link"], "weights": _weights(old)}
    return design | {
        "family": family
        | {"learnt": {}, "written_in_full": family["is_written_in_full"], "discrete": False},
        "response": old["response"],
        "success": old["success"],
        "fixed": _effects(design["fixed"]),
        "factors": [factor | {"effects": _effects(factor["effects"])} for factor in factors],
        "errors": {"matrix": np.zeros((0, 0)), "terms": []},
        "series": None,
        "recipe": recipe and recipe | {"variables": _variables(recipe["variables"])},
        "options": options if recipe else {},
        "inputs": old["inputs"],
        "data": None,
        "warnings": old["notes"],
    }


def _variables(old: dict[str, Plain]) -> dict[str, Plain]:
    return {key: vars(migrate_variable(Variable(**fields))) for key, fields in old.items()}


def _weights(model: Plain) -> Array | None:
    """Recover the weights of the rows that were used, in whichever role they had."""
    rows, weights = model["design"]["rows"], model["design"]["weights"]
    if weights is None and "trials" in rows and not model["response"].startswith("cbind"):
        return rows["trials"] if rows["trials"].max() > 1 else None
    return rows.get("precision", weights)


def _effects(old: Plain) -> Plain:
    return old | {"terms": [t | {"variables": t["product"], "part": ""} for t in old["terms"]]}


def _estimates(old: Plain, family: Plain) -> Plain:
    """Add the unconstrained parameters, with the covariance of their stored draws."""
    free, cov = np.zeros(0), np.zeros((0, 0))
    if family["link"] is not None and old["family_params"]:
        unconstrain = FAMILIES[family["name"]](family["link"]).unconstrain
        free = np.array(unconstrain(old["family_params"]))
        cov = np.atleast_2d(np.cov(unconstrain(old["family_draws"])))
    return old | {"nuisance": free, "nuisance_cov": block_diag(old["fixed_cov"], cov)}
