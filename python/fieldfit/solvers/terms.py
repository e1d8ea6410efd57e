"""What a solver returns. C is the data's covariance matrix, S its signal part, and a = C^-1 y."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fieldfit.checks import Array


class Estimate(NamedTuple):
    """A value and its Monte Carlo standard error."""

    value: float
    error: float = 0.0


@dataclass
class Probing:
    """How traces are estimated. It lasts through a search, so that the probes stay the same."""

    seed: int = 0
    count: int | None = None
    """Of probes. `None` leaves it to the solver, which writes its choice here."""
    exact: bool = False
    sampling: str = "hadamard"
    control_variate: bool = True
    tolerance: float = 0.1
    """For numerical error, as a share of the statistical error."""
    error: float = 0.0
    """That of the last traces, in the same unit."""
    iterations: int = 0
    """Of conjugate gradients, the most in one solve."""
    start: Array | None = field(default=None, repr=False)
    """The last solutions, for a warm start."""

    def report(self) -> dict[str, float]:
        """Diagnostics, of whatever was used."""
        used = {
            "probes": self.count,
            "probe_error": float(self.error),
            "iterations": self.iterations,
        }
        return {name: value for name, value in used.items() if value}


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

    def value(self, n: int) -> float:
        return float(-(n * np.log(2 * np.pi) + self.log_determinant.value + self.energy) / 2)


class Kriged(NamedTuple):
    """Simple kriging of some vectors Z."""

    means: Array
    """Shape (vectors, targets)."""
    variances: Array | None
    gram: Array
    """Z C^-1 Z'"""


def inner(a: Array, b: Array) -> Array:
    """`a @ b.T` for long rows. BLAS would leave its threads spinning against the core's."""
    return np.asarray(np.einsum("in,jn->ij", a, b))


def dot(a: Array, b: Array) -> float:
    return float(np.einsum("n,n->", a, b))


def mix(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, also without BLAS."""
    return np.asarray(np.einsum("...i,in->...n", weights, rows))


def gls_contrast(gram: Array) -> Array:
    """From the Gram matrix of [y, X], the weights (1, -beta) that give the GLS residual."""
    return np.concatenate([[1.0], -np.linalg.solve(gram[1:, 1:], gram[1:, 0])])
