"""Two real data sets for examples. ``NOTICE.md`` in this folder credits them."""

from importlib import resources as _resources

import numpy as _np
import pandas as _pd

from mixbayes._errors import check_choice as _check_choice

__all__ = ["load"]


def load(name: str) -> _pd.DataFrame:
    """Load an example data set.

    Parameters
    ----------
    name : {"epilepsy", "wage_panel"}
        ``"epilepsy"`` (Thall and Vail, 1990): seizure counts ``y`` of 59 patients (``subject``)
        in four two-week periods (``period``), with treatment ``trt``, the eight-week baseline
        count ``base`` and ``age``. ``lbase`` and ``lage`` are their centred logarithms, and ``V4``
        marks the fourth period.

        ``"wage_panel"`` (Vella and Verbeek, 1998): log wages ``lwage`` of 545 men (``nr``) from
        1980 to 1987, from the US National Longitudinal Survey.

    Returns
    -------
    pandas.DataFrame
        A fresh copy of the data.

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.datasets.load("epilepsy")
    >>> len(data), data["subject"].nunique()
    (236, 59)
    """
    _check_choice("name", name, ("epilepsy", "wage_panel"))
    with (_resources.files(__name__) / f"{name}.csv").open() as file:
        data = _pd.read_csv(file)
    if name == "epilepsy":
        data["V4"] = (data["period"] == 4).astype(int)
        for column in ("base", "age"):
            logarithm = _np.log(data[column])
            data[f"l{column}"] = logarithm - logarithm.mean()
    return data
