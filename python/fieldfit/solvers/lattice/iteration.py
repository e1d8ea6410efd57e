"""A lattice's matrix with one preconditioner, and the iterations that the pair allows."""

from dataclasses import dataclass

from fieldfit import _core
from fieldfit._support.checks import Array
from fieldfit.solvers.failures import converging

MAX_ITERATIONS = 2000  # a sound problem needs tens
MAX_PROBES = 256  # beyond this the fit reports the probes' error instead
MANY_SITES = 10_000
"""From here on a probe averages over so many sites that the first few may be enough."""


@dataclass(frozen=True)
class Preconditioned:
    """With G the sparse factor, the matrix M = G C G' has a unit diagonal and is near I."""

    toeplitz: _core.Toeplitz
    factor: _core.Factor

    def solve(
        self, vectors: Array, tolerance: float, start: Array | None = None
    ) -> tuple[Array, _core.Report]:
        """C^-1 times each vector."""
        with converging():
            return self.toeplitz.solve(self.factor, vectors, start, tolerance, MAX_ITERATIONS)

    def solve_whitened(self, vectors: Array, tolerance: float) -> tuple[Array, _core.Report]:
        """M^-1 times each vector."""
        with converging():
            return self.toeplitz.solve_whitened(self.factor, vectors, tolerance, MAX_ITERATIONS)

    def colour(self, noise: Array, tolerance: float) -> Array:
        """G^-1 M^(1/2) times each vector, which gives white noise the covariance C."""
        with converging():
            return self.toeplitz.colour_noise(self.factor, noise, tolerance, MAX_ITERATIONS)[0]
