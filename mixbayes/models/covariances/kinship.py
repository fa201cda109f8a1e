"""A known covariance between groups, such as a pedigree's, a kinship or a phylogeny's."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse import csgraph

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes._limits import MAX_LINKS, MAX_RELATIVES
from mixbayes.models.covariances.between import Between

# A singular matrix gains this share of its mean variance along the diagonal.
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Kinship(Between):
    """The inverse of a matrix over some `labels`. A pedigree's is sparse, even if it is not."""

    labels: pd.Index
    rows: Array
    columns: Array
    entries: Array
    log_determinant: float
    diagonal: Array
    theta: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, name: str, frame: Any) -> "Kinship":
        """Check and invert a labelled matrix, one set of relatives at a time."""
        if isinstance(frame, Kinship):
            return frame
        matrix, parts, total = _read(f"group_cov[{name!r}]", frame), [], 0.0
        family = csgraph.connected_components(matrix, directed=False)[1]
        if (largest := np.bincount(family).max()) > MAX_RELATIVES:
            raise InputError(
                f"group_cov[{name!r}] links {largest:,} levels, and the limit is {MAX_RELATIVES:,}."
            )
        order, scale = np.argsort(family, kind="stable"), matrix.diagonal().mean()
        for members in np.split(order, np.cumsum(np.bincount(family))[:-1]):
            inverse, log_determinant = _invert(name, matrix[members][:, members].toarray(), scale)
            rows, columns = (np.abs(inverse) > 1e-10 / scale).nonzero()
            parts.append((members[rows], members[columns], inverse[rows, columns]))
            total += log_determinant
        if sum(len(part[0]) for part in parts) > MAX_LINKS:
            raise InputError(
                f"The inverse of group_cov[{name!r}] has over {MAX_LINKS:,} entries that are "
                "not 0, the limit. Use fewer levels, and do not round a pedigree's matrix."
            )
        rows, columns, entries = map(np.concatenate, zip(*parts))
        return cls(frame.index.copy(), rows, columns, entries, total, matrix.diagonal())

    @property
    def variance(self) -> float:
        return float(np.median(self.diagonal))

    @property
    def edges(self) -> tuple[Array, Array]:
        return self.rows, self.columns

    def precision(self, theta: Array) -> tuple[Array, float]:
        return self.entries, self.log_determinant

    def plain(self) -> dict[str, Any]:
        keys = ("rows", "columns", "entries", "log_determinant", "diagonal")
        return {key: getattr(self, key) for key in keys}


def _read(what: str, frame: Any) -> sparse.csr_array:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{what} must be a pandas DataFrame, with the levels as index and columns."
        )
    # The columns of a file's table are text even where its index has numbers.
    index, columns = frame.index.map(str), frame.columns.map(str)
    if not (index.is_unique and len(index) == len(columns) > 1 and index.isin(columns).all()):
        raise InputError(f"{what} must have the same labels as index and as columns, each once.")
    try:
        is_sparse = all(isinstance(kind, pd.SparseDtype) for kind in frame.dtypes)
        matrix = sparse.csr_array(
            cast(Any, frame).sparse.to_coo() if is_sparse else frame.to_numpy(float)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold only numbers.") from error
    matrix = matrix.astype(float)[:, columns.get_indexer(index)]
    if not np.isfinite(matrix.data).all() or not matrix.diagonal().mean() > 0:
        raise InputError(f"{what} must hold only finite numbers, with positive variances.")
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
        raise InputError(f"{what} is not symmetric.")
    return matrix


def _invert(name: str, matrix: Array, scale: float) -> tuple[Array, float]:
    """Return the inverse and the log-determinant."""
    for ridge in (0, _RIDGE, 10 * _RIDGE):
        lower, failed = linalg.lapack.dpotrf(matrix + ridge * scale * np.eye(len(matrix)), True)
        if not failed and lower.diagonal().min() ** 2 > _RIDGE * scale / 2:
            log_determinant = 2 * float(np.log(lower.diagonal()).sum())
            inverse = linalg.lapack.dpotri(lower, True, overwrite_c=True)[0]
            return inverse + np.tril(inverse, -1).T, log_determinant
    raise InputError(
        f"group_cov[{name!r}] is not positive semi-definite, so it is no covariance. If rounding "
        "is the cause, add a small number to its diagonal."
    )
