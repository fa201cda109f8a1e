"""Variables saved in format version 1, whose expressions were evaluated by Python and pandas."""

import keyword
import re
from dataclasses import replace
from typing import Any

import numpy as np

from mixbayes.models.formula.encoding import Variable
from mixbayes.models.formula.functions import CONSTANTS
from mixbayes.models.formula.syntax import NAME
from mixbayes.models.formula.values import State

# Version 1 numbered the names that this finds, and kept a function's state under its number.
_TOKEN = re.compile(
    r"'(?:[^'\\]|\\.)*'|\"(?:[^\"\\]|\\.)*\"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    rf"|(?<![)\].\w])({NAME.pattern})(\s*=(?!=))?"
)
_CONSTANTS = ("TRUE", "FALSE", "int", "float", "pi", "np.pi", "contr.")


def migrate(variable: Variable) -> Variable:
    """Return a variable that gives new data the columns that version 1 gave them."""
    if NAME.fullmatch(variable.source):
        return variable
    names = [
        token
        for token in _TOKEN.finditer(variable.source)
        if token[1] and not token[2] and not keyword.iskeyword(token[1])
    ]
    states: dict[str, State] = {"pandas": {}, "names": {}}
    for name in (token[1].strip("`") for token in names):
        if name in CONSTANTS and not name.startswith(_CONSTANTS):
            states["names"][name] = True
    for position, old in variable.states.items():
        token = names[int(position)]
        states[str(token.start())] = _state(token[1].strip("`"), old)
    return replace(variable, states=states)


def _state(function: str, old: dict[Any, Any]) -> State:
    if function == "poly":
        alpha, norms = (
            [old[key][k] for k in sorted(old[key])] if key in old else []
            for key in ("alpha", "norms2")
        )
        return {"variables": [{"alpha": alpha, "norms": norms}]}
    if function == "bs":
        return {"knots": np.asarray(old["knots"])}
    if function == "ns":
        from scipy.interpolate import make_interp_spline

        # Its columns were the natural splines whose values at the knots are orthogonal to a
        # constraint, which centred them.
        values = np.linalg.qr(np.transpose(old["constraints"]), "complete").Q[:, 1:]
        spline = make_interp_spline(old["knots"], values, bc_type="natural")
        return {"knots": spline.t, "coefficients": spline.c}
    if function == "column" and old:
        return {"levels": list(old), "values": np.array(list(old.values()))}
    return old
