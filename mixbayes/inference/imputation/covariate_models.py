"""The distribution of each incomplete covariate, given the other covariates and its groups.

A numeric covariate has a linear model for its normal scores, and a categorical one a multinomial
logit. The predictors are the other covariates, their means in each group, and the mean of the
covariate itself over the rest of the group.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import linalg, special

from mixbayes._arrays import Array, is_within
from mixbayes._errors import InputError
from mixbayes.models import frames
from mixbayes.models.gaps import Gap, observed_rows

# A numeric column with at most the first number of values is categorical.
FEW_VALUES, MAX_LEVELS = 6, 30
_COSTLY = 1e8


class Covariate:
    """A column as standardised numbers, learnt from the rows `seen`, which are in a fixed order."""

    def __init__(self, values: pd.Series, seen: Array) -> None:
        is_number = frames.is_numeric(values)
        self.is_categorical = not is_number or values.iloc[seen].nunique() <= FEW_VALUES
        if self.is_categorical:
            levels = pd.Index(pd.unique(values.iloc[seen]))
            self.codes = levels.get_indexer(pd.Index(values))
            self.donors = seen[np.unique(self.codes[seen], return_index=True)[1]]
            """Rows that can give a value: one of each level, or all from the lowest."""
            self.n_levels = len(levels)
            numbers = 1.0 * (self.codes[:, None] == np.arange(1, min(len(levels), MAX_LEVELS)))
        else:
            x = frames.numbers("", values)
            self.donors = seen[np.argsort(x[seen], kind="stable")]
            ranks = sum(x[self.donors].searchsorted(x, side) for side in ("left", "right"))
            numbers = special.ndtri(np.clip(ranks, 1, 2 * len(seen) - 1) / (2 * len(seen)))[:, None]
        self.numbers = (numbers - numbers[seen].mean(axis=0)) / numbers[seen].std(axis=0)

    def nearest(self, scores: Array) -> Array:
        """Return the donors whose numbers are nearest to some `scores`."""
        known = self.numbers[self.donors, 0]
        return self.donors[((known[1:] + known[:-1]) / 2).searchsorted(scores)]


def is_categorical(values: pd.Series, gap: Gap) -> bool:
    """Tell which of the two models a column with gaps has."""
    known = observed_rows(gap.rows, gap.units)
    return Covariate(values, known[known >= 0]).is_categorical


class CovariateModels:
    """Holds the present values of all covariates, and draws candidates for the missing ones."""

    def __init__(
        self, data: pd.DataFrame, gaps: Iterable[Gap], order: Array, groups: list[Array]
    ) -> None:
        seen = dict.fromkeys(data.columns, order)
        for gap in gaps:
            known = observed_rows(gap.rows, gap.units)
            seen[gap.name] = known[known >= 0]
        self._covariates = {name: Covariate(data[name], rows) for name, rows in seen.items()}
        self._groups = [(codes, np.bincount(codes)[codes, None]) for codes in groups]
        self._sources, self._blocks = dict[str, Array](), dict[str, Array]()
        self._logits = dict[str, tuple[Array, Array]]()
        for name in data.columns:
            self.update(name, np.arange(len(data)))

    def update(self, name: str, sources: Array) -> None:
        """Give each row the value that the row in `sources` has of a column."""
        x = self._covariates[name].numbers[sources]
        means = [_sums(codes, x)[codes] / sizes for codes, sizes in self._groups]
        self._sources[name], self._blocks[name] = sources, np.hstack([x, *means])

    def draw(self, gap: Gap, units: Array, count: int, random: np.random.Generator) -> Array:
        """Draw a model for a column, and from it `count` donors for each of some `units`."""
        covariate, member = self._covariates[gap.name], np.empty(gap.units.max() + 1, int)
        member[gap.units] = np.arange(len(gap.units))
        sources = self._sources[gap.name][member]
        X = self._predictors(gap, member, own := covariate.numbers[sources])
        if covariate.is_categorical:
            if covariate.n_levels > MAX_LEVELS:
                raise InputError(
                    f"missing='impute' takes factors of up to {MAX_LEVELS} levels, and "
                    f"{gap.name!r} has {covariate.n_levels}. Merge some, or drop its missing rows."
                )
            below = self._chances(gap.name, X, covariate.codes[sources], random)[units].cumsum(1)
            picks = (random.random((count, len(units), 1)) > below[:, :-1]).sum(axis=2)
        else:
            mean, sd = _regression(X, own[:, 0], random)
            return covariate.nearest(mean[units] + sd * random.standard_normal((count, len(units))))
        return covariate.donors[picks]

    def _predictors(self, gap: Gap, member: Array, own: Array) -> Array:
        """Return a row for each unit, of which `member` is one row of the data."""
        others = [block for name, block in self._blocks.items() if name != gap.name]
        X = np.hstack([np.ones((len(gap.units), 1)), *others])
        columns = [
            _sums(gap.units, X) / np.bincount(gap.units)[:, None] if gap.level else X[member]
        ]
        for codes, _ in self._groups:
            if is_within(gap.units, codes) and codes.max() < gap.units.max():
                # Dividing by the whole size shrinks the mean of a small group's other members.
                codes = codes[member]
                columns.append((_sums(codes, own)[codes] - own) / np.bincount(codes)[codes, None])
        return np.hstack(columns)

    def _chances(self, name: str, X: Array, codes: Array, random: np.random.Generator) -> Array:
        """Draw a multinomial logit from its normal approximation, and return its probabilities."""
        start = np.zeros((self._covariates[name].n_levels - 1) * X.shape[1])
        found, root = self._logits[name] = multinomial(X, codes, *self._logits.get(name, (start,)))
        return _softmax(X, found + np.linalg.solve(root.T, random.standard_normal(len(root))))


def multinomial(
    X: Array, codes: Array, coefficients: Array, root: Array | None = None
) -> tuple[Array, Array]:
    """Fit a multinomial logit from a start. Return its coefficients and their precision's root.

    Where that `root` is costly, the one from a like fit serves while it converges quickly.
    """
    n_free, p = len(coefficients) // X.shape[1], X.shape[1]
    prior, outcomes = np.tile(ridge(p), n_free), codes[:, None] == np.arange(1, n_free + 1)
    n_reused = 10 if len(X) * len(coefficients) ** 2 > _COSTLY else 0

    def height(values: Array) -> float:
        own = np.take_along_axis(_softmax(X, values), codes[:, None], axis=1)
        return float(np.log(own.clip(1e-300)).sum() - prior @ values**2 / 2)

    reached = height(coefficients)
    for k in range(30):
        fitted = _softmax(X, coefficients)[:, 1:]
        if root is None or k >= n_reused:
            scaled = (fitted[:, :, None] * X[:, None]).reshape(len(X), -1)
            blocks = linalg.block_diag(*(scaled.T @ X).reshape(n_free, p, p))
            root = np.linalg.cholesky(blocks - scaled.T @ scaled + np.diag(prior))
        score = ((outcomes - fitted).T @ X).ravel() - prior * coefficients
        step = linalg.cho_solve((root, True), score)
        gain, step = score @ step, step / max(1, np.abs(step).max(initial=0))
        while (new := height(coefficients + step)) < reached - 1e-6:
            step = step / 2
        coefficients, reached = coefficients + step, new
        # A draw lies at a squared distance of about 1 for each coefficient.
        if gain < max(0.1, len(step) / 200):
            break
    assert root is not None
    return coefficients, root


def _softmax(X: Array, coefficients: Array) -> Array:
    eta = X @ coefficients.reshape(-1, X.shape[1]).T
    return special.softmax(np.column_stack([np.zeros(len(X)), eta]), axis=1)


def _regression(X: Array, y: Array, random: np.random.Generator) -> tuple[Array, float]:
    """Draw a ridge regression from its posterior. Return its means and its standard deviation."""
    root = np.linalg.cholesky(X.T @ X + np.diag(ridge(X.shape[1])))
    effects = np.linalg.solve(root, X.T @ y)
    sd = np.sqrt((y @ y - effects @ effects) / random.chisquare(len(y) - 1))
    return X @ np.linalg.solve(root.T, effects + sd * random.standard_normal(len(root))), sd


def ridge(p: int) -> Array:
    """Return a weak prior's precisions, for an intercept and standardised predictors."""
    return np.append(0.01, np.full(p - 1, 1 + p / 10))


def _sums(codes: Array, values: Array) -> Array:
    sums = [np.bincount(codes, x) for x in values.T]
    return np.reshape(sums, (values.shape[1], codes.max() + 1)).T
