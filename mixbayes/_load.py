"""Open a saved file, whatever it holds."""

from dataclasses import replace
from functools import partial
from typing import Any

from mixbayes._average import from_posterior
from mixbayes._errors import check_flag
from mixbayes._result import from_record
from mixbayes.analysis.averaging import summary as average_summary
from mixbayes.export.saved import archive, average
from mixbayes.export.saved import result as saved_result
from mixbayes.export.writing import PathLike
from mixbayes.models.specification import Specification
from mixbayes.results import summary


def load(path: PathLike, *, trust_formula: bool = False) -> Any:
    """Read what `Result.save` or `Average.save` wrote. Reading runs no code from the file.

    Parameters
    ----------
    path : path
        The file to read.
    trust_formula : bool
        Consent, for every later call, to run the saved formula as Python. It is not needed for a
        formula of columns, arithmetic and the package's own transforms.

    Returns
    -------
    Result or Average

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a newer format.
    """
    check_flag("trust_formula", trust_formula)
    return archive.load(path, partial(_read, trust_formula))


def _read(trust_formula: bool, content: dict[str, Any]) -> Any:
    """Build the object. Its summary touches every part, so an inconsistent file fails here."""
    if content["kind"] == "average":
        average_summary.sections(posterior := average.read_average(content))
        return from_posterior(replace(posterior, spec=_consent(posterior.spec, trust_formula)))
    summary.sections(record := saved_result.read_result(content))
    return from_record(replace(record, spec=_consent(record.spec, trust_formula)))


def _consent(spec: Specification, trusted: bool) -> Specification:
    return replace(spec, recipe=spec.recipe and replace(spec.recipe, trusted=trusted))
