"""The command line's arguments. Nothing heavy is imported, so help and errors come at once."""

import argparse

from mixbayes._version import __version__

_FAMILIES = (
    "gaussian, student_t, lognormal, gamma, beta, bernoulli, binomial, beta_binomial, poisson, "
    "negative_binomial, nbinom1, truncated_poisson, truncated_negative_binomial, ordinal, survival"
)
_COMMANDS = {
    "select": "select among the formula's terms",
    "fit": "fit the formula as it is written",
    "average": "give each term's inclusion probability, and estimates averaged over models",
}


def make_parser() -> argparse.ArgumentParser:
    """Describe every command."""
    parser = argparse.ArgumentParser(
        prog="mixbayes",
        description="Select the fixed and random effects of a mixed model.",
        epilog='Example: mixbayes select data.csv "y ~ x1 + x2 + (1 + x1 | subject)"',
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mixbayes {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in _COMMANDS.items():
        sentence = f"{purpose.capitalize()}."
        command = commands.add_parser(name, help=purpose, description=sentence, allow_abbrev=False)
        _add_model(command)
        _add_method(command, name)
        _add_files(command, name)
        _add_responses(command, name)
    return parser


def _add_model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", metavar="FILE", help="a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file")
    add(
        "formula",
        metavar="FORMULA",
        help="an lme4-style formula; function calls in it may run as Python code",
    )
    add("--family", help=_FAMILIES)
    add("--link", help="logit, probit or cloglog, for a binary or ordinal response")
    add("--weights", metavar="COLUMN", help="the column that holds weights")
    add("--dispersion", metavar="FORMULA", help="a model for the log of the spread, like '~ x'")
    add(
        "--correlation",
        metavar="TERM",
        action="append",
        help="correlated errors, like 'ar1(visit | subject)', or with cs, toep or us; repeat the "
        "option to choose among several",
    )
    add(
        "--group-cov",
        type=_named_file,
        metavar="FACTOR=FILE",
        action="append",
        help="a known covariance between a factor's levels: a table whose first column names them",
    )
    add(
        "--zero-inflation",
        metavar="FORMULA",
        help="a logit model for extra zeros or a hurdle, like '~ 1'",
    )
    add("--cuts", type=_times, metavar="T,T", help="the times at which a baseline hazard changes")
    add(
        "--missing",
        choices=("drop", "impute"),
        default="drop",
        help="drop the rows with missing covariates, or impute the values (default: drop)",
    )


def _add_method(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument

    def add_terms(flag: str, what: str) -> None:
        add(
            flag,
            metavar="TERM",
            action="append",
            default=[],
            help=f"{what}; for several, repeat the option or use commas",
        )

    if name == "fit":
        add("--method", default="auto", help="auto (the default), laplace or mcem")
        add("--reml", action="store_true", help="use restricted maximum likelihood")
    else:
        add_terms("--keep", "a term that is always kept, like age or '1|subject'")
        add("--hierarchy", action="store_true", help="keep a fixed effect for every random slope")
    if name == "select":
        add(
            "--method",
            default="auto",
            help="auto (the default), mcem, moment, profile or cholesky_em",
        )
        add(
            "--penalty",
            help="the penalty of --method mcem: alasso (adaptive lasso), scad, lasso or mcp",
        )
        add(
            "--criterion",
            help="what is minimised, such as ebic (the critical-value criterion), bic, aic or icq",
        )
        add("--variant", help="a variant of --method moment or profile, such as one_step or joint")
        add_terms("--test", "a fixed term that needs a valid p-value after the selection")
        add(
            "--repair",
            action="store_true",
            help="if a check of the assumptions fails, try to correct the model and select again",
        )
    if name != "average":
        add(
            "--se",
            choices=("model", "robust"),
            help="the kind of standard errors (default: model; with --test, robust where needed)",
        )
    else:
        add("--level", type=float, default=0.95, help="the level of the intervals (default: 0.95)")
        add(
            "--prior",
            type=_prior,
            metavar="TERM=P",
            action="append",
            default=[],
            help="a term's prior inclusion probability; repeat the option for several",
        )
    add(
        "--imputations",
        type=int,
        metavar="N",
        help="the number of imputations for --missing impute (default: 10 to 40)",
    )
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress on standard error (default: only at a terminal)",
    )


def _add_files(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("output").add_argument
    add("--save", metavar="PATH", help="save the result in a file that mixbayes.load opens")
    add("--report", metavar="PATH", help="write an HTML report")
    beside = "intervals" if name == "average" else "tests"
    add("--table", metavar="PATH", help=f"write the coefficients with their {beside} as CSV")
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add = command.add_argument_group("reading the file (all guessed by default)").add_argument
    add("--sep", help=r"the character between cells; \t is a tab")
    add("--decimal", help="the decimal mark: . or ,")
    add("--encoding", help="the text encoding, such as utf-8 or cp1250")
    add("--sheet", help="the name of an Excel sheet")
    add("--skip", type=int, metavar="N", help="the number of lines above the header")


def _add_responses(command: argparse.ArgumentParser, name: str) -> None:
    command.set_defaults(responses=None, id=None, jobs=None)
    if name == "average":
        return
    add = command.add_argument_group("many responses").add_argument
    add(
        "--responses",
        metavar="FILE",
        help="analyse each column of this file as the response, and give one table as CSV",
    )
    add(
        "--id",
        metavar="COLUMN",
        help="the column that matches the rows of the two files (default: match by order)",
    )
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="the number of workers; -1 uses every core (default: 1)",
    )


def _times(text: str) -> list[float]:
    try:
        return [float(time) for time in text.split(",") if time.strip()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write times like 30,90,365; got {text!r}") from None


def _named_file(text: str) -> tuple[str, str]:
    name, _, path = text.partition("=")
    if not path:
        raise argparse.ArgumentTypeError(f"write it like animal=kinship.csv; got {text!r}")
    return name, path


def _prior(text: str) -> tuple[str, float]:
    term, _, probability = text.rpartition("=")
    try:
        return term, float(probability)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write it like age=0.9; got {text!r}") from None
