"""A whole selection as a scikit-learn estimator. This needs the ``sklearn`` extra."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from mixbayes._api import select
from mixbayes._arrays import Array, chunks
from mixbayes._errors import DataWarning, InputError, issue
from mixbayes.models import frames
from mixbayes.models.formula.evaluation import States
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.factors import dummy, levels_of
from mixbayes.models.formula.model_frame import wanted_columns
from mixbayes.models.formula.parser import parse
from mixbayes.models.formula.values import gaps, is_number, numbers, series
from mixbayes.models.labels import factorize, match
from mixbayes.models.model import Model, unwrap

try:
    from sklearn.base import BaseEstimator
    from sklearn.metrics import r2_score
    from sklearn.utils import ClassifierTags, RegressorTags
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "mixbayes.sklearn needs scikit-learn 1.6 or later. Install mixbayes with its 'sklearn' "
        "extra."
    ) from error

__all__ = ["MixedSelector"]


class MixedSelector(BaseEstimator):
    """Select a mixed model's terms, as a scikit-learn estimator on data frames.

    Cross-validation repeats the whole selection in each fold, so its score includes the cost of
    selecting. The estimator is a classifier for a binary or ordinal response, and otherwise a
    regressor. Name the family wherever scikit-learn must know which it is before fitting, as in
    ``cross_val_predict``.

    Parameters
    ----------
    formula, family, link, dispersion, correlation, zero_inflation, cuts, missing
        As for `mixbayes.Model`.
    weights : str, optional
        The name of the column that holds the weights of the fit. To weight a score, give `score` a
        ``sample_weight``.
    method, penalty, criterion, variant, keep, hierarchy, seed
        As for `mixbayes.select`.
    options : dict, optional
        Any other arguments of `mixbayes.select`.
    random_effects : bool
        Whether predictions for a group that was seen in `fit` use its effects.

    Attributes
    ----------
    result_ : Result
        The result of the selection.
    classes_ : array
        For a classifier, the response's sorted levels, in the order of `predict_proba`.
    """

    def __init__(
        self,
        formula: str,
        family: str | Callable[..., None] | None = None,
        method: str = "auto",
        *,
        link: str | None = None,
        weights: str | None = None,
        dispersion: str | None = None,
        correlation: str | list[str] | None = None,
        zero_inflation: str | None = None,
        cuts: Sequence[float] | None = None,
        missing: str = "drop",
        penalty: str | None = None,
        criterion: str | None = None,
        variant: str | None = None,
        keep: str | Iterable[str] = (),
        hierarchy: bool | None = None,
        seed: int = 0,
        options: Mapping[str, Any] | None = None,
        random_effects: bool = True,
    ) -> None:
        self.formula, self.family, self.method = formula, family, method
        self.link, self.weights, self.dispersion = link, weights, dispersion
        self.correlation, self.zero_inflation, self.cuts = correlation, zero_inflation, cuts
        self.penalty, self.criterion, self.variant = penalty, criterion, variant
        self.keep, self.hierarchy, self.seed = keep, hierarchy, seed
        self.options, self.random_effects, self.missing = options, random_effects, missing

    def fit(self, X: Any, y: Any = None) -> Self:
        """Select the terms.

        Parameters
        ----------
        X : table
            The formula's columns, the grouping factors among them.
        y : array, optional
            The response, matched to `X` by position. By default it is read from `X`. If the formula
            computes its response, as in ``log(y) ~ x``, then `X` must hold the columns that it
            needs, and any `y` must be the computed values, because scorers compare with those.

        Returns
        -------
        MixedSelector
            The fitted estimator.
        """
        if not isinstance(self.weights, str | None):
            raise InputError("weights must name a column, so that it follows the rows of a fold.")
        names = _column_names(X)
        formula = parse(self.formula, lambda: names)
        is_column = Expression(formula.left).is_column
        data = X
        if is_column and y is not None:
            data = _with_response(X, formula.left.strip("`"), y, self.family)
        given = self.get_params(deep=False)
        for_model = ("family", "link", "weights", "dispersion", "correlation", "zero_inflation")
        model = Model(
            self.formula,
            data,
            cuts=self.cuts,
            missing=self.missing,
            **{key: given[key] for key in for_model},
        )
        spec = unwrap(model)
        assert spec.data is not None
        self._response: list[tuple[Expression, States]] = [
            (Expression(source), {}) for source in formula.response
        ]
        values = [each.evaluate(spec.data, states) for each, states in self._response]
        # The label that stands for an event, if the response is a time to one.
        self._event = (
            series(values[1])[spec.design.rows["event"] == 1].iloc[0]
            if formula.is_survival
            else None
        )
        if y is not None and not is_column:
            self._check_outcome(X, y)

        for_select = ("penalty", "criterion", "variant", "keep", "hierarchy", "seed")
        options = {key: given[key] for key in for_select if given[key] is not None}
        self.result_ = select(
            model, self.method, **{"progress": False, **options, **(self.options or {})}
        )
        self.__dict__.pop("classes_", None)
        is_binary = (
            spec.family.is_binary and not values[1:] and spec.design.rows["trials"].max() == 1
        )
        if is_binary or model.family == "ordinal":
            # scikit-learn's metrics take the classes to be sorted, whatever the levels' order.
            levels = np.array(levels_of(values[0] if is_binary else series(values[0]))[1].tolist())
            self.classes_, self._columns = np.unique(levels, return_index=True)
        self.feature_names_in_, self.n_features_in_ = np.array(names, object), len(names)
        return self

    def predict(self, X: Any) -> Array:
        """Return the expected response, or for a classifier the likeliest class.

        Parameters
        ----------
        X : table
            New rows. A group that was not seen gets the population's prediction.

        Returns
        -------
        array
            A value for each row, which for survival times is the relative hazard. It is missing if
            the row lacks a cell that the selected terms need, unless that cell is imputed.
        """
        if not hasattr(self, "classes_"):
            return self._expected(X)
        probabilities = self.predict_proba(X)
        likeliest = self.classes_[probabilities.argmax(axis=1)]
        unknown = np.isnan(probabilities[:, 0])
        return pd.Series(likeliest).mask(unknown).to_numpy() if unknown.any() else likeliest

    @available_if(lambda self: self._is_classifier(unsure=True))
    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each of `classes_`.

        Parameters
        ----------
        X : table
            New rows.

        Returns
        -------
        array
            A row for each row of `X`, and a column for each class.
        """
        expected = self._expected(X)
        by_level = expected if expected.ndim == 2 else np.column_stack([1 - expected, expected])
        return by_level[:, self._columns]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return R², or a classifier's accuracy, or the concordance of survival times.

        Parameters
        ----------
        X, y
            As for `fit`. Rows that lack a response or a prediction are left out, with a warning.
        sample_weight : array, optional
            Each row's weight in the score. In the concordance, a pair has the product of its two.

        Returns
        -------
        float
        """
        predicted = self.predict(X)
        if y is not None and self._response[0][0].is_column and not self._response[1:]:
            observed = [frames.as_vector("y", y)]
            frames.check_lengths({"X": predicted, "y": observed[0]})
        else:
            observed = self._observed(X)
            if y is not None:
                self._check_outcome(X, y)
        weights = _score_weights(sample_weight, predicted)
        known = ~np.any([gaps(each) for each in (predicted, weights, *observed)], axis=0)
        if not known.any():
            raise InputError("No row has both a response and a prediction.")
        if not known.all():
            issue(
                [DataWarning(f"The score leaves out {(~known).sum()} row(s) with missing values.")]
            )
        predicted, observed = predicted[known], [each[known] for each in observed]
        if not (weights := weights[known]).any():
            raise InputError("sample_weight is 0 in every row that can be scored.")
        if self._event is not None:
            failed = dummy(observed[1], self._event) > 0
            return _concordance(predicted, numbers(observed[0]), failed, weights)
        if not hasattr(self, "classes_"):
            return float(r2_score(numbers(observed[0]), predicted, sample_weight=weights))
        classes = self.classes_.tolist()
        is_right = match(observed[0], classes) == match(predicted, classes)
        return float(np.average(is_right, weights=weights))

    def _expected(self, X: Any) -> Array:
        check_is_fitted(self, "result_")
        _column_names(X)
        return np.array(self.result_.predict(X, random_effects=self.random_effects))

    def _observed(self, X: Any) -> list[pd.Series]:
        """Evaluate the response: successes as a share of the trials, or times and events."""
        frame = frames.as_frame(X, wanted_columns([each.source for each, _ in self._response], X))
        values = [series(each.evaluate(frame, states)) for each, states in self._response]
        if values[1:] and self._event is None:
            return [values[0] / (values[0].astype(float) + values[1])]
        return values

    def _check_outcome(self, X: Any, y: Any) -> None:
        """Refuse a `y` that is not what the formula computes: a scorer would compare with it."""
        observed, given = self._observed(X), frames.as_vector("y", y)
        frames.check_lengths({"X": observed[0], "y": given})
        if is_number(given) and is_number(observed[0]):
            same = np.allclose(numbers(given), numbers(observed[0]), 1e-6, 0, equal_nan=True)
        else:
            same = list(map(str, given)) == list(map(str, observed[0]))
        if not same or self._event is not None:
            raise InputError(
                "The formula computes its response from X, and y is something else. Leave y out, "
                "or compute the response beforehand and name it in the formula."
            )

    def _is_classifier(self, unsure: bool) -> bool:
        """Tell whether the response has classes. Before `fit`, only the family can say."""
        if hasattr(self, "result_"):
            return hasattr(self, "classes_")
        return self.family in ("bernoulli", "ordinal") or (
            unsure and self.family in (None, "binomial")
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        if self._is_classifier(unsure=False):
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags


def _column_names(X: Any) -> list[str]:
    if isinstance(X, np.ndarray | list):
        raise InputError(
            "X must be a table whose columns have names. In a pipeline, call "
            "set_output(transform='pandas')."
        )
    return frames.column_names(X)


def _with_response(X: Any, name: str, y: Any, family: Any) -> pd.DataFrame:
    """Put `y` in the response's column, whose order it takes if it has lost its own."""
    frame, values = frames.as_frame(X), frames.as_vector("y", y)
    frames.check_lengths({"X": frame, "y": values})
    frame = frame.set_axis(frames.column_names(frame, [name]), axis=1)
    own = frames.column(frame, name) if name in frame and values.dtype != "category" else None
    if own is not None and (order := _order_of(values, own)) is not None:
        has_classes = family in ("bernoulli", "binomial", "ordinal") or not is_number(values)
        if own.dtype == "category" and has_classes:
            values = values.astype(pd.CategoricalDtype(order, ordered=True))
    elif family == "ordinal" and isinstance(y, np.ndarray) and y.dtype.kind == "i" and y.min() == 0:
        note = DataWarning(
            "The classes of y are taken in the order 0, 1, 2 and so on. If cross_val_predict gave "
            f"those numbers to labels, that order is alphabetical: keep {name!r} in X, as a "
            "Categorical. If the order is right, say so in the same way."
        )
        issue([note], depth=2)
    frame[name] = values.array
    return frame


def _order_of(y: pd.Series, own: pd.Series) -> pd.Index | None:
    """Return the labels of `y` in the order of `own`, if they stand for its levels.

    They do if they are the same labels, or number them alphabetically, as scikit-learn does.
    """
    if own.dtype != "category" and not is_number(own):
        return None
    (codes, labels), (places, levels) = factorize(y), factorize(own)
    if len(labels) != len(levels):
        return None
    for order in (match(levels, labels), np.array(levels.tolist()).argsort().argsort()):
        if np.array_equal(np.append(order, -1)[places], codes):
            return labels[order]
    return None


def _score_weights(given: Any, predicted: Array) -> Array:
    if given is None:
        return np.ones(len(predicted))
    values = frames.as_vector("sample_weight", given)
    frames.check_lengths({"X": predicted, "sample_weight": values})
    weights = frames.numbers("sample_weight", values)
    if (weights < 0).any() or np.isinf(weights).any():
        raise InputError("sample_weight must be finite, and not negative.")
    return weights


def _concordance(hazard: Array, times: Array, failed: Array, weights: Array) -> float:
    """Return Harrell's C: how often the one of two rows that failed first had the higher hazard."""
    agree = pairs = 0.0
    for rows in chunks(len(times), len(times)):
        first = times[rows, None]
        outlives = failed[rows, None] & ((times > first) | ((times == first) & ~failed))
        counted = outlives * weights[rows, None] * weights
        agree += (counted * (1 + np.sign(hazard[rows, None] - hazard))).sum() / 2
        pairs += counted.sum()
    return float(agree / pairs) if pairs else np.nan
