"""What a formula model remembers: enough to code new data and to write its sub-models."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models import frames
from mixbayes.models.design import Design, Structure
from mixbayes.models.effects import Effects, Term
from mixbayes.models.errors import PREDICTORS, CorrelatedErrors
from mixbayes.models.formula.encoding import Coder, Variable, encode
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.model_frame import as_labels, wanted_columns
from mixbayes.models.formula.parser import Product, parse
from mixbayes.models.formula.strata import name_strata, strata_sources


@dataclass(frozen=True, eq=False)
class Recipe:
    """A formula with what its variables learnt from the training data."""

    formula: str
    left: str
    offsets: tuple[str, ...]
    variables: dict[str, Variable]
    trusted: bool = True
    """False once it has been read from a file, where anyone may have written it."""

    def read(self, data: Any, sources: Iterable[str]) -> pd.DataFrame:
        """Read what `sources` and the offsets need of a new table, and no other column."""
        return frames.as_frame(data, wanted_columns([*sources, *self.offsets], data))

    def effects(self, terms: Sequence[Term], frame: pd.DataFrame) -> Effects:
        """Code `terms` on new data."""
        sources = dict.fromkeys(source for term in terms for source in term.product)
        prepared = {source: self.prepare(source, frame) for source in sources}
        return encode(terms, self.variables, prepared, len(frame))

    def offset(self, frame: pd.DataFrame) -> Array:
        """Return the sum of the offsets on new data."""
        offsets = (self.variables[s].column(self.prepare(s, frame), 0, False) for s in self.offsets)
        return sum(offsets, np.zeros(len(frame)))

    def labels(self, product: Product, frame: pd.DataFrame) -> list[pd.Series]:
        """Evaluate a grouping factor on new data."""
        return [as_labels(source, self.evaluate(source, frame)) for source in product]

    def evaluate(self, source: str, frame: pd.DataFrame) -> Any:
        """Evaluate any expression of the formula on new data."""
        variable = self.variables.get(source) or Variable(source, [])
        self._check_trust(variable.source)
        return variable.evaluate(frame)

    @property
    def strata(self) -> list[str]:
        """The variables that give a survival model's strata."""
        return strata_sources(parse(self.formula))

    def stratum_names(self, frame: pd.DataFrame) -> pd.Series:
        """Name each row's stratum on new data."""
        prepared = {source: self.prepare(source, frame) for source in self.strata}
        return name_strata(parse(self.formula), self.variables, prepared)

    def prepare(self, source: str, frame: pd.DataFrame) -> Array:
        """Return a variable's level codes or numbers on new data."""
        return self.variables[source].prepare(self.evaluate(source, frame), frame.index)

    def _check_trust(self, source: str) -> None:
        if not self.trusted and not Expression(source).is_plain():
            raise InputError(
                f"This result was read from a file, and predicting would run {source!r} from it as "
                "Python. If you trust the file, call predict(data, trust_formula=True)."
            )

    def write(self, design: Design, structure: Structure) -> str:
        """Write the formula whose columns are exactly those of `structure`."""
        terms = [design.fixed.terms[k] for k in sorted(structure.fixed)]
        whole = None if design.fixed.intercept is not None else parse(self.formula)
        if whole and () in whole.fixed:
            # Thresholds or a baseline hazard took its place, after it had coded the factors.
            terms.append(Term("", (), ()))
        fixed = self._side(terms)
        parts = [fixed.removeprefix("1 + "), *(f"offset({source})" for source in self.offsets)]
        if whole and whole.strata:
            parts.append(f"strata({', '.join(whole.strata)})")
        parts += [smooth.name for k, smooth in design.smooths.items() if structure.random[k]]
        for side, factor in design.groupings.items():
            kept, correlated = structure.random[side], structure.correlated[side]
            blocks: dict[int | None, list[Term]] = {}
            for term in (factor.effects.terms[k] for k in sorted(kept)):
                blocks.setdefault(term.block if correlated else None, []).append(term)
            for block, terms in blocks.items():
                own = frozenset(k for k in kept if factor.effects.terms[k] in terms)
                covariance = factor.covariance(own, block is not None, structure.rank(design, side))
                parts.append(covariance.write(self._side(terms), ":".join(factor.product)))
        return f"{self.left} ~ {' + '.join(parts)}"

    def write_errors(self, design: Design, structure: Structure) -> dict[str, str | None]:
        """Write the arguments of ``Model`` that give the error structure of `structure`."""
        kept = [design.errors.terms[k] for k in sorted(structure.errors)]
        correlated = (term.name for term in kept if term.part == CorrelatedErrors.argument)
        options = {CorrelatedErrors.argument: next(correlated, None)}
        for part in PREDICTORS:
            terms = [term for term in kept if term.part == part]
            side = self._side([Term("", (), ()), *(term for term in terms if term.product)])
            options[part] = f"~ {side.removeprefix('1 + ')}" if terms else None
        return options

    def _side(self, terms: list[Term]) -> str:
        """Write a sum of terms, spelling out any that would be coded differently on its own."""
        terms = sorted(terms, key=lambda term: len(term.product))
        coder, written = Coder(self.variables), []
        for term in terms:
            products: list[Product] = [term.product]
            if not term.whole or coder.full(term.product) != term.full:
                products = [self._spell(term, column.picks) for column in term.columns]
            for product in products:
                coder.add(product)
                written.append(":".join(product) or "1")
        return " + ".join(written if "1" in written else ["0", *written])

    def _spell(self, term: Term, picks: tuple[int, ...]) -> Product:
        parts = zip(term.product, picks, term.full)
        return tuple(self.variables[source].spell(pick, full) for source, pick, full in parts)


def group_labels(product: Product, frame: pd.DataFrame) -> list[pd.Series]:
    """Evaluate the variables that make up a grouping factor."""
    return [as_labels(source, Expression(source).evaluate(frame, {})) for source in product]
