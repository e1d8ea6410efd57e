"""Cholesky factorisation of the whole matrix, on LAPACK."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from fieldfit import _core
from fieldfit._support.algebra import dot
from fieldfit._support.checks import Array
from fieldfit._support.memory import reserve
from fieldfit.models import Model
from fieldfit.models.covariance import Covariance
from fieldfit.sites import Design
from fieldfit.solvers.base import FactoredSystem
from fieldfit.solvers.failures import SINGULAR, ill_conditioned
from fieldfit.solvers.sparse import SteeredSolver
from fieldfit.solvers.terms import Balance, Estimate, Kriged, Probing

_QUICK_INFORMATION = 200  # sites, up to which the exact information costs less than the rough one
_MOST_KRIGING_WORK = 3e11  # multiplications for exact variances: several seconds
_BLOCK_VALUES = 2**21  # covariances with targets held at once: 16 MB


class DenseSolver(SteeredSolver):
    name = "dense"

    def at(self, model: Model) -> "DenseSystem":
        n = self.design.n
        reserve(32 * n**2, f"dense algebra on {n:,} sites", 'Use solver="auto"')
        return DenseSystem(self, model)


class DenseSystem(FactoredSystem):
    def matrix(self, covariance: Covariance) -> Array:
        coords, noise = self.design.coords, self.design.noise
        matrix = covariance.compiled(self.solver.taper).matrix(coords, coords)
        diagonal = np.einsum("ii->i", matrix)
        diagonal += covariance.nugget + (0 if noise is None else covariance.noise_weight * noise)
        return matrix

    @cached_property
    def factor(self) -> Array:
        matrix = self.matrix(self.covariance)
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed or factor.diagonal().min() ** 2 < SINGULAR * self.model.known("variance"):
            raise ill_conditioned("the covariance matrix is singular in double precision")
        return np.asarray(factor)

    @cached_property
    def lower_inverse(self) -> Array:
        """The lower triangle of C^-1, with zeros above."""
        return np.asarray(scipy.linalg.lapack.dpotri(self.factor, lower=True)[0])

    def whiten(self, vectors: Array) -> Array:
        return np.asarray(
            scipy.linalg.solve_triangular(self.factor, vectors.T, lower=True, check_finite=False).T
        )

    def solve(self, vectors: Array, tolerance: float = 1e-8) -> Array:
        return np.asarray(scipy.linalg.lapack.dpotrs(self.factor, vectors.T, lower=True)[0].T)

    def sample(self, noise: Array) -> Array:
        return noise @ self.factor.T

    def trace(self, change: Covariance) -> float:
        diagonal, noise = self.lower_inverse.diagonal(), self.design.noise
        if not change.terms:
            own = 0 if noise is None else change.noise_weight * dot(diagonal, noise)
            return change.nugget * float(diagonal.sum()) + own
        matrix = self.matrix(change)
        return 2 * dot(self.lower_inverse.T.ravel(), matrix.ravel()) - dot(
            diagonal, matrix.diagonal()
        )

    def determinant(self, changes: Sequence[Covariance]) -> tuple[Estimate, Array]:
        value = 2 * float(np.log(self.factor.diagonal()).sum())
        return Estimate(value), np.array([self.trace(change) for change in changes])

    def information(self, changes: Sequence[Covariance], probing: Probing) -> Array:
        n = self.design.n
        reserve(8 * n**2 * (2 + len(changes)), f"the information of {n:,} sites")
        # Each is the lower triangle of L^-1 dC L^-T.
        parts = [
            np.tril(
                scipy.linalg.lapack.dsygst(
                    self.matrix(change).T, self.factor, lower=True, overwrite_a=True
                )[0]
            )
            for change in changes
        ]
        return np.array(
            [[np.vdot(a, b) - a.diagonal() @ b.diagonal() / 2 for a in parts] for b in parts]
        )

    def rough_information(self, changes: Sequence[Covariance]) -> Array:
        if self.design.n <= _QUICK_INFORMATION or self.solver.approximation is self.solver:
            return self.information(changes, Probing())
        return super().rough_information(changes)

    def balance(
        self, y: Array, probing: Probing, nugget_free: bool, start: Array | None = None
    ) -> Balance:
        if probing.count is None or probing.exact:
            return super().balance(y, probing, nugget_free)
        trace = _core.InverseTrace(self.solver.layout)
        for probes in self.solver.probe_batches(probing, 0, probing.count):
            trace.add(probes, self.solve(probes))
        changes, a = self.noise_changes, self.solve(y[None])[0]
        traces = np.array([trace.estimate(bool(k))[0] for k in range(len(changes))])
        return self.assemble(
            dot(y, a), self.noise_quadratics(a), traces, self.rough_information(changes)
        )

    def krige(
        self, vectors: Array, targets: Design, variance: bool, tolerance: float = 1e-7
    ) -> Kriged:
        signal = self.covariance.compiled(self.solver.taper)
        coords, places, solved = self.design.coords, targets.coords, self.solve(vectors)
        variances = None
        if (
            variance
            and self.design.n**2 * targets.n > _MOST_KRIGING_WORK
            and self.design.dimension <= 3
        ):
            variances = self.local_kriging(vectors[:0], targets)[1]
        elif variance:
            variances, size = np.empty(targets.n), 1 + _BLOCK_VALUES // self.design.n
            for start in range(0, targets.n, size):
                whitened = self.whiten(signal.matrix(places[start : start + size], coords))
                variances[start : start + size] = np.einsum("tn,tn->t", whitened, whitened)
            variances = np.maximum(self.model.known("variance") - variances, 0)
        return Kriged(signal.product(places, coords, solved), variances, vectors @ solved.T)
