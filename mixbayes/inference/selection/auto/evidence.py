"""How much worse than the chosen model each alternative is."""

from typing import Any

import numpy as np
import pandas as pd

from mixbayes.inference.selection.auto.moves import ERRORS, FIXED, keys_of
from mixbayes.inference.selection.auto.search import Search, Trial
from mixbayes.models.design import Structure

_N_RUNNERS_UP = 5


class Evidence:
    """Compares the `best` trial with the others of a `quick` search and of its `final` refits."""

    def __init__(self, quick: Search, final: Search, best: Trial) -> None:
        self._quick, self._chosen = quick, best.structure
        self._rough, self._design = quick.tried[best.structure], quick.moves.design
        list(quick.neighbours(self._rough))
        self.accurate = final.tried if best.likelihood is final.likelihood else quick.tried
        """The trials by the likelihood that the estimates come from."""

    def basis(self, structure: Structure) -> str:
        """Say how an alternative was scored."""
        if structure in self.accurate:
            return "refit"
        return "Laplace refit" if structure in self._quick.tried else "score test"

    def change(self, structure: Structure) -> float:
        """Return the rise in the criterion, comparing like with like."""
        for tried in (self.accurate, self._quick.tried):
            if structure in tried:
                return tried[structure].score - tried[self._chosen].score
        return self._quick.least_change(self._rough, structure)

    def _stated(self, structure: Structure) -> float:
        """Return that rise, less what imputation has added to the terms that differ."""
        differing = keys_of(structure) ^ keys_of(self._chosen)
        return self.change(structure) / max(map(self._quick.overstatement, differing), default=1.0)

    def _nearest(self, alternatives: list[Structure]) -> tuple[float, str]:
        return min((self._stated(each), self.basis(each)) for each in alternatives)

    def by_term(self) -> pd.DataFrame:
        """Tabulate the change from switching each term, and each factor's correlations."""
        moves, chosen, factors = self._quick.moves, self._chosen, self._design.factors
        present, kinds = keys_of(chosen), {FIXED: "fixed", ERRORS: "error"}
        kinds |= dict.fromkeys(self._design.smooths, "fixed")
        rows: list[tuple[Any, ...]] = []
        for key in moves.candidates:
            side, term = key
            where = (kinds[side], "") if side in kinds else ("random", factors[side].name)
            kept = key in moves.protected
            verdict = (np.nan, "kept") if kept else self._nearest(moves.switch(chosen, key))
            rows.append((*where, moves.sides[side].terms[term].name, key in present, *verdict))
        for side, factor in enumerate(factors):
            if other := moves.recorrelate(chosen, side):
                row = ("correlation", factor.name, "correlations", chosen.correlated[side])
                rows.append((*row, *self._nearest(other)))
        return pd.DataFrame(rows, columns=["kind", "group", "term", "selected", "change", "basis"])

    def runners_up(self) -> pd.DataFrame:
        """Tabulate the best of the other models that were fitted."""
        others = sorted((s for s in self._quick.tried if s != self._chosen), key=self._stated)
        rows = [(self._stated(s), *s.describe(self._design)) for s in others[:_N_RUNNERS_UP]]
        return pd.DataFrame(rows, columns=["change", "fixed", "random"])
