"""The ``mixbayes`` command. Nothing heavy is imported until the arguments have been read."""

import argparse
import json
import math
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mixbayes as mb

__all__ = ["main"]

_MEMBERS = (
    "method", "formula", "selected_fixed", "selected_random", "fixed", "fixed_se", "random_cov",
    "random_effects", "sigma", "family_params", "loglik", "n_obs", "converged", "diagnostics",
    "warnings", "evidence", "path", "dispersion", "zero_inflation", "model_options",
    "aic", "bic",
)  # fmt: skip


def _family_names() -> list[str]:
    """List the families by their files, as the registry does, without importing them."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent / "models" / "families")])
    return [module.name for module in modules if not module.name.startswith("_")]


def _times(text: str) -> list[float]:
    return [float(time) for time in text.split(",") if time.strip()]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mixbayes",
        description="Select the fixed and random effects of a mixed model.",
        epilog='Example: mixbayes select data.csv "y ~ x1 + x2 + (1 + x1 | subject)"',
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mixbayes {mb.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose, methods in (
        ("select", "select among the formula's terms", "mcem, moment, profile or cholesky_em"),
        ("fit", "fit the formula as it is written", "laplace or mcem"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add = command.add_argument
        add("file", metavar="FILE", help="a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file")
        add("formula", metavar="FORMULA", help="an lme4-style formula; its calls run as Python")
        add("--family", help=", ".join(_family_names()))
        add("--link", help="logit, probit or cloglog, for a binary or ordinal response")
        add("--weights", metavar="COLUMN", help="the column that holds weights")
        add("--dispersion", metavar="FORMULA", help="a model for the log of the spread: '~ x'")
        add("--correlation", metavar="TERM", help="AR(1) errors: 'ar1(visit | subject)'")
        add("--zero-inflation", metavar="FORMULA", help="a logit model for extra zeros: '~ 1'")
        add("--cuts", type=_times, metavar="T,T", help="where a survival model's hazard changes")
        add("--method", default="auto", help=f"auto (the default), {methods}")
        if name == "select":
            add("--penalty", help="for mcem: alasso, scad, lasso or mcp")
            add("--criterion", help="what the method minimises, such as ebic, bic, aic or icq")
            add("--variant", help="for moment and profile, such as one_step or joint")
            add(
                "--keep",
                metavar="TERM",
                action="append",
                default=[],
                help="a term that must stay, like age or '1|subject'; repeat it, or use commas",
            )
            add(
                "--test",
                metavar="TERM",
                action="append",
                default=[],
                help="a fixed term whose p-value must hold; repeat it, or use commas",
            )
            add("--repair", action="store_true", help="try the cures for broken assumptions")
            add(
                "--hierarchy",
                action="store_true",
                default=None,
                help="keep a fixed effect for every random slope",
            )
        else:
            add("--reml", action="store_true", help="use the restricted likelihood")
        add("--seed", type=int, default=0, help="fixes Monte Carlo results (default 0)")
        add(
            "--progress",
            action=argparse.BooleanOptionalAction,
            help="on standard error (default: at a terminal)",
        )
        add = command.add_argument_group("output").add_argument
        add("--save", metavar="PATH", help="save the result, for mixbayes.load")
        add("--report", metavar="PATH", help="write an HTML report")
        add("--table", metavar="PATH", help="write the coefficients with their tests as CSV")
        add("--json", action="store_true", help="print one JSON object in place of the summary")
        add = command.add_argument_group("reading the file (all guessed by default)").add_argument
        add("--sep", help=r"the character between cells; \t is a tab")
        add("--decimal", help="the decimal mark: . or ,")
        add("--encoding", help="such as utf-8 or cp1250")
        add("--sheet", help="the name of an Excel sheet")
        add("--skip", type=int, metavar="N", help="the number of lines above the header")
    return parser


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
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mb.MixbayesWarning)
            result = _analyse(arguments)
        for warning in caught:
            print(f"mixbayes: warning: {warning.message}", file=sys.stderr)
        text = json.dumps(_as_json(result), allow_nan=False) if arguments.json else result.summary()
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


def _analyse(arguments: argparse.Namespace) -> "mb.Result":
    from mixbayes._result import with_notes
    from mixbayes.export._csv import write_table
    from mixbayes.models._from_formula import OPTIONS
    from mixbayes.models.formula._parser import split_list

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
    model = mb.Model(
        arguments.formula, data, **{name: getattr(arguments, name) for name in OPTIONS}
    )
    common = {"seed": arguments.seed, "progress": arguments.progress}
    if arguments.command == "fit":
        result = mb.fit(model, arguments.method, arguments.reml, **common)
    else:
        options = {
            name: getattr(arguments, name)
            for name in ("penalty", "criterion", "variant", "hierarchy")
        }
        keep, test = (
            [
                term
                for entry in entries
                for term in ([entry] if entry in data else split_list(entry))
            ]
            for entries in (arguments.keep, arguments.test)
        )
        options |= {"keep": keep, "test": test or None, "repair": arguments.repair or None}
        result = mb.select(model, arguments.method, **common, **options)
    result = with_notes(result, notes)
    if arguments.save is not None:
        result.save(arguments.save)
    if arguments.report is not None:
        result.report(arguments.report)
    if arguments.table is not None:
        write_table(result.table(), arguments.table)
    return result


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


def _as_json(result: "mb.Result") -> dict[str, Any]:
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

    return {name: plain(getattr(result, name)) for name in _MEMBERS}
