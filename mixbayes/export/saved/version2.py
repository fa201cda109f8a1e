"""Format version 2, which is read by turning its content into that of version 3."""

import re

import numpy as np

from mixbayes.export.saved.labels import Plain


def migrate(content: Plain) -> Plain:
    """Return the version 3 content. It changes `content`."""
    model = content["model"]
    series, terms = model.pop("series"), model["errors"]["terms"]
    model["correlations"] = [series | {"name": "ar1"}] if series else []
    parts = [term["part"] for term in terms for _ in term["columns"]]
    if model["family"].pop("extra_zeros", False):
        # Their intercept was stored with 1,000 added, and as 0 if it was dropped.
        place = parts.index("zero_inflation")
        for each in content.get("components", [content]):
            nuisance = each["estimates"]["nuisance"]
            nuisance[place] = nuisance[place] - 1000 if nuisance[place] else -np.inf
    for factor in model["factors"]:
        factor["standard"] = False
    if content["kind"] == "result":
        content |= _from_titles(content) | {"parameters": None, "n_idle": 0}
    return content


def _from_titles(content: Plain) -> Plain:
    """Read what version 2 says only in its titles."""
    selection = content["diagnostics"].get("selected_by", content["title"])
    named = re.search(r"by (extended BIC|BIC|AIC)\b", selection)
    criterion = named[1].lower().replace("extended ", "e") if named else ""
    return {
        "estimator": content["title"].rpartition("by ")[2].partition(";")[0],
        "criterion": criterion,
    }
