"""Predictions that average over imputations, and over the covariates that new rows lack."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, MixbayesWarning, issue
from mixbayes._limits import check_memory
from mixbayes.inference.imputation.covariate_models import MAX_LEVELS
from mixbayes.inference.imputation.new_rows import Column, draw_places, uniforms
from mixbayes.models import frames
from mixbayes.models.design import Design, Structure
from mixbayes.models.formula.model_frame import wanted_columns
from mixbayes.models.formula.values import gaps as is_missing
from mixbayes.models.specification import Specification
from mixbayes.results.imputations import by_imputation
from mixbayes.results.prediction import predict
from mixbayes.results.record import Record

_N_DRAWS = 256


class Version(NamedTuple):
    """The rows that the fit to one imputation is to predict."""

    data: Any
    owner: Array | None = None
    """If a row with gaps is repeated for each draw of them, the row that each one stands for."""

    @property
    def first_rows(self) -> Array | slice:
        """One place in `data` for each row that was given."""
        return slice(None) if self.owner is None else np.unique(self.owner, return_index=True)[1]

    def mean(self, values: Array) -> Array:
        """Average values, along their first axis, over the draws of each row."""
        if self.owner is None:
            return values
        return (np.add.reduceat(values, np.r_[self.first_rows]).T / np.bincount(self.owner)).T

    def variance(self, values: Array) -> Array:
        """Return the variance over the draws of each row."""
        if self.owner is None:
            return np.zeros(len(values))
        return self.mean((values - self.mean(values)[self.owner]) ** 2)


def pooled_prediction(
    record: Record, data: Any, random_effects: bool, times: Any
) -> pd.Series | pd.DataFrame:
    """Return the mean of the predictions under every completion of the data."""
    fits = by_imputation(record)
    versions = completions(record.spec, record.structure, [fit.spec for fit in fits], data)
    found = (
        predict(fit.spec, fit.structure, fit.estimates, version.data, random_effects, times)
        for fit, version in zip(fits, versions)
    )
    return mean_prediction(versions, found)


def mean_prediction(
    versions: list[Version], predictions: Iterable[pd.Series | pd.DataFrame]
) -> pd.Series | pd.DataFrame:
    """Average the predictions of all versions, with a row for each that was given."""
    means = []
    for version, found in zip(versions, predictions):
        means.append(version.mean(found.to_numpy()))
    mean, index = np.mean(means, axis=0), found.index[versions[0].first_rows]
    if isinstance(found, pd.DataFrame):
        return pd.DataFrame(mean, index, found.columns)
    return pd.Series(mean, index, name=found.name)


def completions(
    spec: Specification, structure: Structure, completed: list[Specification], data: Any
) -> list[Version]:
    """Return `data` for each `completed` model, with draws in its gaps if `spec` imputes."""
    whole = [Version(data)] * len(completed)
    if data is None or "missing" not in spec.options or spec.data is None:
        return whole
    present, notes = frames.column_names(data, list(spec.data.columns)), list[MixbayesWarning]()
    frame = frames.as_frame(data, [name for name in spec.data if name in present], notes)
    sources = list(_sources(spec.design, structure))
    names = [name for name in _covariates(spec) if name in frame]
    needed = [n for n in wanted_columns(sources, spec.data) if n in names]
    if not (needed := [name for name in needed if is_missing(frame[name]).any()]):
        return whole
    issue(notes)
    _check_by_row(spec, sources)
    for name in list(names):
        if not frames.is_numeric(spec.data[name]) and spec.data[name].nunique() > MAX_LEVELS:
            if name in needed:
                raise InputError(
                    f"New rows lack {name!r}, and missing='impute' takes factors of up to "
                    f"{MAX_LEVELS} levels. Fill it in, or leave those rows out."
                )
            names.remove(name)

    lacking = np.any([is_missing(frame[name]) for name in needed], axis=0)
    m, n_draws = len(completed), 2 * -(-_N_DRAWS // (2 * len(completed)))
    check_memory(
        2.0 * lacking.sum() * m * n_draws * frame.shape[1],
        "Drawing the missing covariates",
        "Predict fewer rows at a time.",
    )
    owner = np.arange(len(frame)).repeat(np.where(lacking, n_draws, 1))
    shared = {name: uniforms(m, n_draws, j) for j, name in enumerate(names)}
    order = spec.gaps.order if spec.gaps else np.arange(spec.design.n_obs)
    groups, versions = list(_groups(spec, frame)), []
    for k, each in enumerate(completed):
        assert each.data is not None
        columns = {name: Column(each.data[name], frame[name], order, groups) for name in names}
        own = {name: values[k] for name, values in shared.items()}
        drawn = draw_places(columns, groups, np.flatnonzero(lacking), own, len(order))
        filled = frame.iloc[owner].copy()
        for name in needed:
            places = columns[name].places[owner]
            places[lacking[owner]] = drawn[name].ravel()
            filled[name] = columns[name].values.array.take(places)
        versions.append(Version(filled, owner))
    return versions


def _sources(design: Design, structure: Structure) -> Iterator[str]:
    """Yield the variables of some terms."""
    errors = frozenset(k for part in design.predictors(structure.errors) for k in part.terms)
    sides = [(design.fixed, structure.fixed), (design.errors, errors)]
    sides += zip((factor.effects for factor in design.factors), structure.random)
    return (s for side, kept in sides for k in sorted(kept) for s in side.terms[k].product)


def _covariates(spec: Specification) -> list[str]:
    """List the columns that can be imputed: not groups, offsets, strata or dates."""
    assert spec.recipe and spec.data is not None
    design, data = spec.design, spec.data
    labels = [source for factor in design.groupings.values() for source in factor.product]
    others = wanted_columns([*labels, *spec.recipe.offsets, *spec.recipe.strata], data)
    names = wanted_columns(_sources(design, Structure.full(design)), data)
    usable = (name for name in names if name in data and name not in others)
    return [n for n in usable if data[n].dtype.kind not in "mM" and data[n].notna().all()]


def _check_by_row(spec: Specification, sources: list[str]) -> None:
    assert spec.recipe
    for source in sources:
        if not spec.recipe.variables[source].by_row:
            raise InputError(
                f"The gaps of new rows cannot be drawn beside {source!r}, whose value in one row "
                "depends on other rows. Compute it as a column beforehand."
            )


def _groups(spec: Specification, frame: pd.DataFrame) -> Iterator[tuple[Array, Array]]:
    """Yield the groups of the fitted rows and of the new ones, for each factor that both have."""
    assert spec.recipe and spec.data is not None
    for factor in spec.design.groupings.values():
        is_given = set(wanted_columns(factor.product, spec.data)) <= set(frame)
        if is_given and factor.sizes.max() > 1 and not factor.is_linked:
            labels = spec.recipe.labels(factor.product, frame)
            yield factor.group_index, factor.on_new_rows(labels, factor.effects).group_index
