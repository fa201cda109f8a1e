"""What every covariance structure declares."""

from abc import ABC, abstractmethod


class Covariance(ABC):
    """A covariance matrix as a function of unconstrained parameters theta.

    That of one group's random effects is given by a root (`Unstructured` and its kin). That of
    values along a series is given by a banded precision (`Correlation`).
    """

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The length of theta."""
