"""A lattice's matrix with one preconditioner, and the iterations that the pair allows."""

from dataclasses import dataclass

from fieldfit import _core
from fieldfit._support.checks import Array
from fieldfit.solvers.base import System
from fieldfit.solvers.failures import converging
from fieldfit.solvers.sparse import of_cells

MAX_ITERATIONS = 2000  # a sound problem needs tens
MAX_PROBES = 256  # beyond this the fit reports the probes' error instead
MANY_SITES = 10_000
"""From here on a probe averages over so many sites that the first few may be enough."""


@dataclass(frozen=True)
class Preconditioned:
    """With G the sparse factor, the matrix M = G C G' is near I."""

    toeplitz: _core.Toeplitz
    factor: _core.Whitener

    @property
    def has_unit_diagonal(self) -> bool:
        """Whether M has, for every model."""
        return isinstance(self.factor, _core.Factor) and not self.factor.firm

    def is_mostly_noise(self, system: System) -> bool:
        """Then information is a small difference of large traces, which must be of one matrix."""
        own = 0 if system.design.noise is None else float(system.design.noise.mean())
        noise = system.covariance.nugget + own
        return noise * self.factor.totals.squared_norm > system.design.n / 2

    def solve(
        self, vectors: Array, tolerance: float, start: Array | None = None
    ) -> tuple[Array, _core.Report]:
        """C^-1 times each vector."""
        with converging():
            return self.toeplitz.solve(self.factor, vectors, start, tolerance, MAX_ITERATIONS)

    def solve_about_trend(self, vectors: Array, tolerance: float) -> tuple[Array, Array]:
        """C^-1 times what generalised least squares on the other vectors leaves of the last, and
        its coefficients. Each is one row.
        """
        with converging():
            return self.toeplitz.solve_about_trend(self.factor, vectors, tolerance, MAX_ITERATIONS)

    def solve_whitened(self, vectors: Array, tolerance: float) -> tuple[Array, _core.Report]:
        """M^-1 times each vector."""
        with converging():
            return self.toeplitz.solve_whitened(self.factor, vectors, tolerance, MAX_ITERATIONS)

    def colour(self, noise: Array, tolerance: float) -> Array:
        """G^-1 M^(1/2) times each vector, which gives white noise the covariance C."""
        with converging():
            return self.toeplitz.colour_noise(
                of_cells(self.factor), noise, tolerance, MAX_ITERATIONS
            )[0]
