"""Open a saved file, whatever it holds."""

from typing import Any

from mixbayes._average import from_posterior
from mixbayes._result import from_record
from mixbayes.analysis.averaging import summary as average_summary
from mixbayes.export.saved import archive, average
from mixbayes.export.saved import result as saved_result
from mixbayes.export.writing import PathLike
from mixbayes.results import summary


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
    return archive.load(path, _read)


def _read(content: dict[str, Any]) -> Any:
    """Build the object. Its summary touches every part, so an inconsistent file fails here."""
    if content["kind"] == "average":
        average_summary.sections(posterior := average.read_average(content))
        return from_posterior(posterior)
    summary.sections(record := saved_result.read_result(content))
    return from_record(record)
