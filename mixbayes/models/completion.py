"""The design of a model under other values of its missing covariates."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models.design import Design
from mixbayes.models.effects import Effects
from mixbayes.models.formula.encoding import encode
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.syntax import read
from mixbayes.models.gaps import Gaps
from mixbayes.models.specification import Specification


class Completion:
    """Codes again the terms that read a column with gaps."""

    def __init__(self, spec: Specification) -> None:
        assert spec.recipe and spec.gaps and spec.data is not None
        self._spec, self._recipe, self._data = spec, spec.recipe, spec.data
        names = {gap.name for gap in spec.gaps.columns}
        products = [term.product for side in _sides(spec.design) for term in side.terms]
        self.columns = {s: Expression(s).columns(spec.data.columns) for p in products for s in p}
        """The columns that each variable of the model reads."""
        self._changing = {s for s, columns in self.columns.items() if names.intersection(columns)}
        for source in self._changing:
            is_average = "(" in source and any(n.function == "ave" for n in read(source).walk())
            if is_average or not spec.recipe.variables[source].by_row:
                raise InputError(
                    f"missing='impute' cannot fill in {source!r}, whose value in one row depends "
                    "on other rows. Compute it as a column beforehand."
                )
        needed = {
            s for product in products if self._changing.intersection(product) for s in product
        }
        self._prepared = {source: spec.recipe.prepare(source, spec.data) for source in needed}

    def design(self, design: Design, rows: Array, sources: Mapping[str, Array]) -> Design:
        """Code a `design` of some `rows`, where each column with gaps has the values of others."""
        prepared = {source: self._values(source, rows, sources) for source in self._prepared}

        def recoded(side: Effects) -> Effects:
            terms = [k for k, t in enumerate(side.terms) if self._changing.intersection(t.product)]
            if not terms:
                return side
            own, matrix = [side.terms[k] for k in terms], side.matrix.copy("F")
            matrix[:, side.columns(terms)] = encode(
                own, self._recipe.variables, prepared, len(rows)
            ).matrix
            return Effects(matrix, side.terms)

        factors = tuple(replace(f, effects=recoded(f.effects)) for f in design.factors)
        fixed, errors = recoded(design.fixed), recoded(design.errors)
        return replace(design, fixed=fixed, factors=factors, errors=errors)

    def _values(self, source: str, rows: Array, sources: Mapping[str, Array]) -> Array:
        columns = self.columns[source]
        if source not in self._changing:
            return self._prepared[source][rows]
        if len(columns) == 1:
            return self._prepared[source][sources[columns[0]]]
        table = {name: self._data[name].array.take(sources.get(name, rows)) for name in columns}
        return self._recipe.prepare(source, pd.DataFrame(table))

    def completed(self, gaps: Gaps, k: int) -> Specification:
        """Return the model of imputation `k`, as one whose data are whole."""
        design = self.design(self._spec.design, np.arange(len(gaps.order)), gaps.sources(k))
        return replace(self._spec, design=design, data=gaps.fill(self._data, k), gaps=None)


def completed_models(spec: Specification) -> list[Specification]:
    """Return the model of each imputation."""
    assert spec.gaps
    completion = Completion(spec)
    return [completion.completed(spec.gaps, k) for k in range(spec.gaps.n_imputations)]


def _sides(design: Design) -> Iterable[Effects]:
    predictors = design.errors.without(design.errors.columns(design.rival_errors).tolist())
    return design.fixed, predictors, *(factor.effects for factor in design.factors)
