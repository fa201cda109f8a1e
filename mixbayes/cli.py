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
            output = _output if arguments.responses is None else _output_many
            text = output(_analyse(arguments), arguments)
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
    _check_outputs([arguments.file, arguments.responses], outputs)
    if arguments.responses is None and (arguments.id, arguments.jobs) != (None, None):
        raise mb.InputError("--id and --jobs need --responses.")
    if arguments.responses is not None and outputs[:2] != (None, None):
        raise mb.InputError("--responses gives one table: use --table, and not --save or --report.")
    reading = {
        name: getattr(arguments, name) for name in ("sep", "decimal", "encoding", "sheet", "skip")
    }
    reading["sep"] = "\t" if reading["sep"] == r"\t" else reading["sep"]
    with warnings.catch_warnings(record=True) as guesses:
        data = mb.read_table(arguments.file, **reading)
    notes = [guess.message for guess in guesses if isinstance(guess.message, mb.DataWarning)]
    for note in notes:
        warnings.warn(note, stacklevel=1)
    options = {name: getattr(arguments, name) for name in (*OPTIONS, "missing")}
    if len(options["correlation"] or ()) == 1:
        (options["correlation"],) = options["correlation"]
    if arguments.group_cov:
        options["group_cov"] = {name: _read_matrix(path) for name, path in arguments.group_cov}
    if arguments.responses is None:
        model, responses = mb.Model(arguments.formula, data, **options), None
    else:
        model, responses = _with_responses(arguments, data, options)
    spec = unwrap(model)
    model = wrap(replace(spec, notes=(*notes, *spec.notes)))
    return _run(arguments, model, list(data.columns), responses)


def _with_responses(
    arguments: argparse.Namespace, data: Any, options: dict[str, Any]
) -> tuple["mb.Model", Any]:
    """Read the responses in the order of the data, and build the model around one of them."""
    from mixbayes.analysis.many.responses import joined, response_column

    column = response_column(arguments.formula.partition("~")[0], [])
    responses = joined(data, mb.read_table(arguments.responses), arguments.id, column)
    # A few responses may be unusable, but a fault of the formula would fail them all.
    errors = []
    for name in (
        (-responses.count() * (responses.nunique() > 1)).sort_values(kind="stable").index[:10]
    ):
        try:
            filled = data.assign(**{column: responses[name]})
            return mb.Model(arguments.formula, filled, **options), responses
        except mb.InputError as error:
            errors.append(error)
    raise errors[0]


def _output_many(table: Any, arguments: argparse.Namespace) -> str:
    """Write the table of many responses if a file was named, and return what to print."""
    from mixbayes.export.csv_files import as_csv, write_table

    labelled = table.set_index(["response", "term"])
    if arguments.table is not None:
        write_table(labelled, arguments.table)
    if arguments.json:
        return json.dumps(_as_json({"table": table}), allow_nan=False)
    if arguments.table is None:
        return as_csv(labelled).removesuffix("\n")
    counts = table.assign(tested=table["q_value"].notna(), found=table["q_value"] <= 0.05)
    names = [name for name in ("converged", "selected", "tested", "found") if name in counts]
    counts = counts.groupby("term", sort=False)[names].sum().rename(columns={"found": "q <= 0.05"})
    return f"Of {table['response'].nunique():,} responses:\n{counts.to_string()}"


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


def _run(
    arguments: argparse.Namespace, model: "mb.Model", columns: list[str], responses: Any
) -> Any:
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
    verbs: dict[str, Any] = {"fit": mb.fit, "select": mb.select}
    inputs = [model]
    if responses is not None:
        common |= {"n_jobs": arguments.jobs, "se": arguments.se}
        verbs, inputs = {"fit": mb.fit_many, "select": mb.select_many}, [model, responses]
    if arguments.command == "fit":
        return verbs["fit"](*inputs, arguments.method, arguments.reml, **common)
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
    return verbs["select"](*inputs, arguments.method, keep=keep, **common, **options)


def _check_outputs(sources: Sequence[str | None], outputs: Sequence[str | None]) -> None:
    """Refuse at once an output that would fail after the fit, or overwrite the data."""
    taken = [Path(source).expanduser().resolve() for source in sources if source is not None]
    for output in (each for each in outputs if each is not None):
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
