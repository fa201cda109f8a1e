"""Open a saved file, whatever it holds."""

from typing import Any

from mixbayes._average import from_posterior
from mixbayes._result import from_record
from mixbayes.analysis.averaging import _summary as average_summary
from mixbayes.export._writing import PathLike
from mixbayes.export.saved import _average, _files
from mixbayes.export.saved import _result as saved_result
from mixbayes.results import _summary


def load(path: PathLike) -> Any:
    """Read what `Result.save` or `Average.save` wrote. No code from the file is run.

    Parameters
    ----------
    path : path
        The file to read.

    Returns
    -------
    Result or Average

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a newer format.
    """
    return _files.load(path, _read)


def _read(content: dict[str, Any]) -> Any:
    """Build the object. Its summary touches every part, so an inconsistent file fails here."""
    if content["kind"] == "average":
        average_summary.sections(posterior := _average.read_average(content))
        return from_posterior(posterior)
    _summary.sections(record := saved_result.read_result(content))
    return from_record(record)
