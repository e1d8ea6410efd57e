"""What a solver returns. C is the data's covariance matrix, S its signal part, and a = C^-1 y."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fieldfit._support.checks import Array


class Estimate(NamedTuple):
    """A value and its Monte Carlo standard error."""

    value: float
    error: float = 0.0


@dataclass(frozen=True)
class Probing:
    """How traces are estimated."""

    seed: int = 0
    count: int | None = None
    """Of probes. `None` leaves it to the solver."""
    exact: bool = False
    sampling: str = "hadamard"
    control_variate: bool = True
    tolerance: float = 0.1
    """For numerical error, as a share of the statistical error."""


@dataclass(frozen=True)
class Effort:
    """What an iterative solver spent on some terms. Zero stands for none."""

    probes: int = 0
    probe_error: float = 0.0
    """As a share of the statistical error."""
    iterations: int = 0
    """Of conjugate gradients, in the longest solve."""


@dataclass(frozen=True)
class Balance:
    """Both sides of the likelihood equations for the variance and the nugget."""

    signal: float
    """a'Sa"""
    expected_signal: float
    """tr C^-1 S"""
    signal_spread: float
    """The standard deviation of a'Sa."""
    white: float
    """a'a"""
    expected_white: float
    """tr C^-1"""
    white_spread: float
    """The standard deviation of a'a for a given y'a."""
    energy: float
    """y'a"""
    effort: Effort = Effort()
    solutions: Array | None = field(default=None, repr=False)
    """Of an iterative solver: a warm start for the next model."""


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood's parts, and its gradient's along changes dC_j; y is the GLS residual."""

    energy: float
    """y'a"""
    log_determinant: Estimate
    quadratics: Array
    """a' dC_j a"""
    traces: Array
    """tr C^-1 dC_j"""
    information: Array
    """tr(C^-1 dC_j C^-1 dC_k) / 2, well enough to steer a search."""
    trend_gram: Array
    """X C^-1 X'"""
    effort: Effort = Effort()

    def value(self, n: int) -> float:
        return float(-(n * np.log(2 * np.pi) + self.log_determinant.value + self.energy) / 2)


class Kriged(NamedTuple):
    """Simple kriging of some vectors Z."""

    means: Array
    """Shape (vectors, targets)."""
    variances: Array | None
    gram: Array
    """Z C^-1 Z'"""


def gls_contrast(gram: Array) -> Array:
    """From the Gram matrix of [y, X], the weights (1, -beta) that give the GLS residual."""
    if len(gram) == 2 and gram[1, 1] > 0:
        return np.array([1.0, -gram[1, 0] / gram[1, 1]])
    return np.concatenate([[1.0], -np.linalg.solve(gram[1:, 1:], gram[1:, 0])])
