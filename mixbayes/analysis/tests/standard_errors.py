"""The choice between the model's standard errors and robust ones."""

import weakref
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._errors import EstimateWarning, InputError, check_choice, listing
from mixbayes.analysis.tests.clusters import Clusters, find_clusters
from mixbayes.analysis.tests.default_se import default_se
from mixbayes.analysis.tests.degrees_of_freedom import METHODS, Reference, reference
from mixbayes.analysis.tests.linear_functions import with_curves
from mixbayes.analysis.tests.post_selection import Noted, noted, require_unshrunken
from mixbayes.analysis.tests.robust import Robust, robust_reference
from mixbayes.analysis.tests.rubin import Rubin
from mixbayes.results.imputations import by_imputation
from mixbayes.results.record import Record

_KNOWN: "weakref.WeakKeyDictionary[Record, Robust]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A result's references under the arguments ``df`` and ``se``."""

    record: Record
    df: str
    clusters: Clusters | None
    """None for the model's own errors."""
    failure: str = ""
    """Why the errors are the model's, if robust ones were the default."""

    @classmethod
    def of(cls, record: Record, df: Any, se: Any) -> "Uncertainty":
        """Check the arguments, and resolve the default."""
        check_choice("df", df, METHODS)
        if se is None:
            if df == "kenward_roger" or default_se(record) == "model":
                return cls(record, df, None)
            try:
                (errors := cls.of(record, df, "robust")).fixed()
            except InputError as error:
                return cls(record, df, None).instead(error)
            return errors
        check_choice("se", se, ("model", "robust"))
        if se == "model":
            return cls(record, df, None)
        if df == "kenward_roger":
            raise InputError(
                "df='kenward_roger' corrects the model's own errors. Robust errors have "
                "Satterthwaite's degrees of freedom: leave out df, or use se='model'."
            )
        require_unshrunken(record, "Robust errors")
        return cls(record, df, find_clusters(record))

    def instead(self, error: InputError) -> "Uncertainty":
        """Return the model's own errors, in place of a default that failed with `error`."""
        return replace(self, clusters=None, failure=f"These errors are model-based. {error}")

    @property
    def name(self) -> str:
        """The value of ``se`` that gives these errors."""
        return "model" if self.clusters is None else "robust"

    @property
    def description(self) -> str:
        """Say which errors these are."""
        if self.clusters is None:
            return "model-based"
        return f"cluster-robust (CR2), from {self.clusters.count:,} groups of {self.clusters.name}"

    def fixed(self) -> Reference:
        """Return the reference of the kept fixed coefficients."""
        if self.record.by_imputation and len(self.record.fixed_columns):
            return Rubin.of([each.fixed() for each in self._by_imputation()])
        if self.clusters is None or not len(self.record.fixed_columns):
            return reference(self.record, self.df)
        return self._robust().first(len(self.record.fixed_columns))

    def population(self) -> Reference:
        """Return that of the fixed coefficients and the wiggles."""
        if self.record.by_imputation:
            return Rubin.of([each.population() for each in self._by_imputation()])
        if self.clusters is None:
            return with_curves(self.record, self.fixed())
        return (ref := self._robust()).first(len(ref.coef) - len(self.record.kept_nuisance))

    def everything(self) -> Reference:
        """Return that of both, and then the other kept parameters. It is for errors alone."""
        if self.record.by_imputation:
            return Rubin.of([each._with_estimates() for each in self._by_imputation()])
        if self.clusters is None:
            cov = self.record.estimates.nuisance_cov
            return with_curves(self.record, Reference.normal(np.zeros(len(cov)), cov))
        return self._robust()

    def _by_imputation(self) -> list["Uncertainty"]:
        return [replace(self, record=each) for each in by_imputation(self.record)]

    def _with_estimates(self) -> Reference:
        others = self.record.estimates.nuisance[self.record.kept_nuisance]
        return replace(self.everything(), coef=np.append(self.population().coef, others))

    def _robust(self) -> Robust:
        assert self.clusters is not None
        if self.record not in _KNOWN:
            try:
                _KNOWN[self.record] = robust_reference(self.record, self.clusters)
            except np.linalg.LinAlgError as error:
                raise InputError(
                    "Robust errors cannot be computed where the fit ended. Simplify the model, or "
                    "use se='model'."
                ) from error
        return replace(_KNOWN[self.record], method=self.df)

    def noted(self, table: pd.DataFrame, expected: bool) -> Noted:
        """Attach to a table which errors it has, and return it with all its warnings."""
        table, notes = noted(self.record, table, expected)
        table.attrs["se"] = self.name
        if self.clusters is None:
            return table, notes + [EstimateWarning(self.failure)] * bool(self.failure)
        return table, [*notes, *self.clusters.warnings(self.record), *self.gaps(table)]

    def gaps(self, table: pd.DataFrame) -> list[EstimateWarning]:
        """Explain the rows of a table that have no robust test."""
        lost = table["statistic"].isna()
        if "se" in table:
            lost = table["se"].isna() & table["estimate"].notna()
        if self.clusters is None or not lost.any():
            return []
        return [
            EstimateWarning(
                f"Too few groups of {self.clusters.name} bear on "
                f"{listing(map(str, table.index[lost]))} for a robust test, which needs more "
                "groups than columns, and several in each level. Use se='model' for these."
            )
        ]
