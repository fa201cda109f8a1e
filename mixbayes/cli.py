"""The ``mixbayes`` command. Nothing heavy is imported until the arguments have been read."""

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mixbayes as mb
from mixbayes._arguments import make_parser

__all__ = ["main"]

_MEMBERS = (
    "method", "formula", "selected_fixed", "selected_random", "fixed", "fixed_se", "random_cov",
    "random_effects", "sigma", "family_params", "loglik", "n_obs", "converged", "diagnostics",
    "warnings", "evidence", "path", "dispersion", "zero_inflation", "model_options",
    "aic", "bic",
)  # fmt: skip
_AVERAGE_MEMBERS = (
    "fixed_probability", "random_probability", "error_probability", "fixed", "intervals", "models",
    "converged", "diagnostics", "warnings",
)  # fmt: skip


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : list of str, optional
        The arguments; by default, those of the process.

    Returns
    -------
    int
        The exit status: 0, or 2 for bad input.
    """
    arguments = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mb.MixbayesWarning)
            text = _output(_analyse(arguments), arguments)
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            print(f"mixbayes: warning: {message}", file=sys.stderr)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except mb.InputError as error:
        print(f"mixbayes: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does; stop Python from complaining again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _analyse(arguments: argparse.Namespace) -> Any:
    from mixbayes.models.from_formula import OPTIONS
    from mixbayes.models.model import unwrap, wrap

    outputs = (arguments.save, arguments.report, arguments.table)
    _check_outputs(arguments.file, [path for path in outputs if path is not None])
    reading = {
        name: getattr(arguments, name) for name in ("sep", "decimal", "encoding", "sheet", "skip")
    }
    reading["sep"] = "\t" if reading["sep"] == r"\t" else reading["sep"]
    with warnings.catch_warnings(record=True) as guesses:
        data = mb.read_table(arguments.file, **reading)
    notes = [guess.message for guess in guesses if isinstance(guess.message, mb.DataWarning)]
    for note in notes:
        warnings.warn(note, stacklevel=1)
    options = {name: getattr(arguments, name) for name in OPTIONS}
    if len(options["correlation"] or ()) == 1:
        (options["correlation"],) = options["correlation"]
    if arguments.group_cov:
        options["group_cov"] = {name: _read_matrix(path) for name, path in arguments.group_cov}
    spec = unwrap(mb.Model(arguments.formula, data, missing=arguments.missing, **options))
    model = wrap(replace(spec, notes=(*notes, *spec.notes)))
    return _run(arguments, model, list(data.columns))


def _output(result: Any, arguments: argparse.Namespace) -> str:
    """Write the files that were asked for, and return what to print."""
    from mixbayes.export.csv_files import write_table

    is_average = arguments.command == "average"
    errors = {} if is_average else {"se": arguments.se}
    if arguments.save is not None:
        result.save(arguments.save)
    if arguments.report is not None:
        result.report(arguments.report, **errors)
    if arguments.table is not None:
        write_table(result.intervals if is_average else result.table(**errors), arguments.table)
    if not arguments.json:
        return str(result.summary(**errors))
    members = {
        name: getattr(result, name) for name in (_AVERAGE_MEMBERS if is_average else _MEMBERS)
    }
    is_imputed = arguments.missing == "impute" and not is_average
    if errors.get("se") or getattr(arguments, "test", None) or is_imputed:
        # The member fixed_se is always the model's own.
        table = result.table(**errors)
        members |= {"table": table, "se": table.attrs["se"]}
    return json.dumps(_as_json(members), allow_nan=False)


def _read_matrix(path: str) -> Any:
    """Read a square table. Its header labels the columns, and its first column the rows."""
    table = mb.read_table(path)
    return table.set_index(table.columns[0])


def _run(arguments: argparse.Namespace, model: "mb.Model", columns: list[str]) -> Any:
    from mixbayes.models.formula.parser import split_list

    def terms(entries: list[str]) -> list[str]:
        return [
            term for each in entries for term in ([each] if each in columns else split_list(each))
        ]

    common = {"seed": arguments.seed, "progress": arguments.progress}
    if arguments.imputations is not None:
        if arguments.missing != "impute":
            raise mb.InputError("--imputations needs --missing impute.")
        common["n_imputations"] = arguments.imputations
    if arguments.command == "fit":
        return mb.fit(model, arguments.method, arguments.reml, **common)
    keep, hierarchy = terms(arguments.keep), arguments.hierarchy
    if arguments.command == "average":
        prior = dict(arguments.prior)
        return mb.average(model, keep, hierarchy, arguments.level, prior=prior, **common)
    options = {name: getattr(arguments, name) for name in ("penalty", "criterion", "variant")}
    # An option that was not given is None, which every method takes.
    options |= {
        "test": terms(arguments.test) or None,
        "hierarchy": hierarchy or None,
        "repair": arguments.repair or None,
    }
    return mb.select(model, arguments.method, keep=keep, **common, **options)


def _check_outputs(source: str, outputs: list[str]) -> None:
    """Refuse at once an output that would fail after the fit, or overwrite the data."""
    taken = [Path(source).expanduser().resolve()]
    for output in outputs:
        path = Path(output).expanduser().resolve()
        if path in taken:
            raise mb.InputError(
                f"{output!r} is already the input or another output. Choose another name."
            )
        if path.is_dir() or not path.parent.is_dir():
            raise mb.InputError(f"Cannot write {output!r}: name a file in a folder that exists.")
        taken.append(path)


def _as_json(members: dict[str, Any]) -> dict[str, Any]:
    import numpy as np
    import pandas as pd

    def plain(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            # Rows are keyed by their labels, or listed if they have none.
            listed = isinstance(value.index, pd.RangeIndex) and value.index.name is None
            value = value.to_dict("records" if listed else "index")
        if isinstance(value, dict | pd.Series):
            return {
                ":".join(map(str, k)) if isinstance(k, tuple) else str(k): plain(v)
                for k, v in value.items()
            }
        if isinstance(value, list | np.ndarray):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return {name: plain(value) for name, value in members.items()}
