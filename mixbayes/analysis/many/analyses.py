"""A fit or a selection with its options, for one response or for a stack of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import check_flag
from mixbayes.analysis.repair.run import repaired, require_repairable
from mixbayes.inference.methods import read_keep
from mixbayes.inference.problem import Problem
from mixbayes.inference.selection.stacked import has_several_maxima, select_stacked
from mixbayes.models.design import Structure
from mixbayes.models.specification import Specification
from mixbayes.results.record import Record
from mixbayes.results.run import find_fitter, find_selector, record_selection, run_fit, run_selector


@dataclass(frozen=True, eq=False)
class Fitting:
    """The arguments of ``fit``."""

    method: str
    reml: bool
    seed: int
    options: dict[str, Any]
    selects: ClassVar[bool] = False

    @property
    def stacks(self) -> bool:
        """Whether the method is the likelihood's maximum in closed form, for a Gaussian model."""
        return self.method != "mcem"

    def check(self, spec: Specification) -> None:
        """Refuse the options that would fail for every response."""
        spec.design.require_one_correlation("A fit")
        find_fitter(spec, self.method, self.reml, self.options)

    def run(self, spec: Specification) -> Record:
        """Analyse one response."""
        full = Structure.full(spec.design)
        return run_fit(spec, full, self.method, self.reml, self.options, self.seed)

    def structures(self, problem: Problem, y: Array) -> Iterator[tuple[Structure, Array]]:
        """Yield each model to fit, with the columns of `y` that it is for. Others go one by one."""
        if not has_several_maxima(problem, full := Structure.full(problem.design)):
            yield full, np.arange(y.shape[1])


@dataclass(frozen=True, eq=False)
class Selecting:
    """The arguments of ``select``. It has the methods of `Fitting`."""

    method: str
    keep: Any
    repair: bool
    seed: int
    options: dict[str, Any]
    """Those that were given, and are not None."""
    selects: ClassVar[bool] = True
    reml: ClassVar[bool] = False

    @property
    def stacks(self) -> bool:
        """Whether this is the default search, with nothing before or after it."""
        is_plain = self.options.keys() <= {"criterion", "hierarchy"}
        return self.method == "auto" and is_plain and not self.repair

    def check(self, spec: Specification) -> None:
        """Refuse the options that would fail for every response."""
        check_flag("repair", self.repair)
        check_flag("hierarchy", self.options.get("hierarchy", False))
        if self.repair:
            require_repairable(spec, self.method)
        find_selector(spec, self.method, self.options)
        read_keep(spec.design, self.keep)

    def run(self, spec: Specification) -> Record:
        """Analyse one response."""
        if self.repair:
            options = {"criterion": None} | self.options
            return repaired(spec, self._select, self.keep, options, False)
        return self._select(spec)

    def _select(self, spec: Specification) -> Record:
        outcome = run_selector(spec, self.method, self.keep, self.options, self.seed)
        return record_selection(outcome, self.method)

    def structures(self, problem: Problem, y: Array) -> Iterator[tuple[Structure, Array]]:
        """Yield each chosen model, with the columns of `y` that it is for."""
        return select_stacked(problem, y, read_keep(problem.design, self.keep), **self.options)


Analysis = Fitting | Selecting
