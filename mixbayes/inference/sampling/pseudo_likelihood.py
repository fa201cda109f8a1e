"""The change of variables that makes random effects standard normal given the data."""

from typing import Any, NamedTuple

import jax.numpy as jnp


class PseudoLikelihood(NamedTuple):
    """For each group's effects b, the Gaussian stand-in ``exp(b's - b'Hb / 2)`` for its rows."""

    information: Any
    """H, by (group, effect, effect). It must be positive semi-definite."""
    score: Any
    """s by (group, effect), where the coefficients are 0."""
    cross: Any
    """How s falls with the coefficients: a dense or sparse (group * effect, coefficient) matrix."""

    def standardise(self, root: Any, coefficients: Any, noise: Any) -> tuple[Any, Any]:
        """Map `noise` (group, rank) to u, where the effects are ``u @ root.T`` and u ~ N(0, I).

        Also return what to add to the log-density of a model that draws `noise` as standard normal,
        for its posterior to be that of a model that draws u so. This holds for any stand-in. The
        closer that is to the likelihood, the closer the noise's posterior is to standard normal.
        """
        return standardise(root, self.information, self.score_at(coefficients), noise)

    def score_at(self, coefficients: Any) -> Any:
        """Return s."""
        return self.score - (self.cross @ coefficients).reshape(self.score.shape)


def standardise(root: Any, information: Any, score: Any, noise: Any) -> tuple[Any, Any]:
    """Do as `PseudoLikelihood.standardise`, given the score at the present coefficients."""
    precision = root.T @ information @ root
    effects, log_jacobian = _solve(precision + jnp.eye(root.shape[1]), score @ root, noise)
    return effects, log_jacobian + (noise**2 - effects**2).sum() / 2


def _solve(precision: Any, score: Any, noise: Any) -> tuple[Any, Any]:
    """Return ``P^-1 score + L'^-1 noise`` and minus log|L|, where P = LL', for all groups at once.

    Elimination by hand is several times faster than a call to LAPACK for each small matrix.
    """
    pivot = precision[:, 0, :1]
    first = score[:, :1] / pivot + noise[:, :1] / jnp.sqrt(pivot)
    log_jacobian = -jnp.log(pivot).sum() / 2
    if score.shape[1] == 1:
        return first, log_jacobian
    column = precision[:, 1:, 0] / pivot
    remainder = precision[:, 1:, 1:] - column[:, :, None] * precision[:, :1, 1:]
    rest, more = _solve(remainder, score[:, 1:] - column * score[:, :1], noise[:, 1:])
    return jnp.hstack([first - (column * rest).sum(1, keepdims=True), rest]), log_jacobian + more
