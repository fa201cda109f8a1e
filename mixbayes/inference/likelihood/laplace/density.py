"""What a likelihood asks of the density of its rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from mixbayes._arrays import Array


class Density(ABC):
    """Weighted log-densities of some rows of a problem."""

    constant = 0.0
    """The part of the total that does not depend on the predictors, if it is left out."""

    @abstractmethod
    def at_nodes(self, eta: Array, rows: slice) -> tuple[Array, Array]:
        """Return the value (n, S) and gradient (n, K, S) of `rows` at S points `eta` (n, K, S)."""

    def expected(self, eta: Array) -> tuple[Array, Array] | None:
        """Return an information (n, K, K) to use for the curvature, and its `third`; or None."""
        return None

    @abstractmethod
    def curvature(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return the value (n,), gradient (n, K) and negative Hessian (n, K, K) at `eta` (n, K)."""

    def along(self, base: Array, count: int) -> Callable[[Array], tuple[Array, Array, Array]]:
        """Return `curvature` in the first `count` predictors, as a function of their moves.

        The value may leave out what does not depend on those.
        """

        def moved(moves: Array) -> tuple[Array, Array, Array]:
            eta = base.copy()
            eta[:, :count] += moves
            value, slope, weights = self.curvature(eta)
            return value, slope[:, :count], weights[:, :count, :count]

        return moved

    @abstractmethod
    def third(self, eta: Array, against: Array) -> Array:
        """Return the gradient (n, K) of trace(Hessian `against`), for `against` (n, K, K)."""
