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
    """Open a file that `Result.save` or `Average.save` wrote.

    Reading runs no code from the file. Files from every earlier release can be opened.

    Parameters
    ----------
    path : path
        The file to read.
    trust_formula : bool
        Whether later calls may run the saved formula as Python. Such a term runs to predict new
        rows, and in tests if it holds an imputed covariate. A formula of columns, arithmetic and
        the built-in functions needs no consent.

    Returns
    -------
    Result or Average
        Whichever was saved. Labels that are not numbers, text, times or periods come back as text.

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a newer format.

    Examples
    --------
    >>> import mixbayes as mb
    >>> model = mb.Model("log(y + 1) ~ trt + (1 | subject)", mb.datasets.load("epilepsy"))
    >>> mb.fit(model).save("seizures.mixbayes")
    >>> mb.load("seizures.mixbayes").selected_fixed
    ['Intercept', 'trt']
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
