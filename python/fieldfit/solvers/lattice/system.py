"""A lattice's covariance matrix."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from fieldfit import _core
from fieldfit._support.algebra import inner
from fieldfit._support.caching import cached_property
from fieldfit._support.checks import Array
from fieldfit.errors import ConvergenceError
from fieldfit.models.covariance import Covariance
from fieldfit.sites import Design
from fieldfit.solvers.base import FEW_SITES, Neighbourhoods, System, make_layout
from fieldfit.solvers.lattice.balance import lattice_balance
from fieldfit.solvers.lattice.iteration import Preconditioned
from fieldfit.solvers.lattice.likelihood import lattice_information, lattice_likelihood
from fieldfit.solvers.lattice.preconditioning import Preconditioning
from fieldfit.solvers.lattice.products import to_targets, toeplitz
from fieldfit.solvers.lattice.variances import error_map, krige_cells
from fieldfit.solvers.sparse import of_cells
from fieldfit.solvers.terms import ONE_FIELD, Balance, Fields, Kriged, Likelihood, Probing

# Rounding stops a residual early only where neighbouring cells differ far less than the field
# varies. The error of a prediction is on the scale of those differences, so this is then enough.
_LOOSEST_KRIGING = 1e-5
_SAMPLE_ERROR = 0.01  # of a conditional sample's own scatter
Solved = TypeVar("Solved")


def _as_far_as_rounding_allows(solve: Callable[[float], Solved], tolerance: float) -> Solved:
    try:
        return solve(tolerance)
    except ConvergenceError:
        return solve(max(tolerance, _LOOSEST_KRIGING))


class LatticeSystem(System):
    solver: Preconditioning

    @cached_property
    def toeplitz(self) -> _core.Toeplitz:
        return toeplitz(self.solver.layout, self.covariance.compiled(self.solver.taper))

    @cached_property
    def factor(self) -> _core.Whitener:
        return self.solver.guide(self.model).factor(self.model)

    @cached_property
    def cell_factor(self) -> _core.Factor:
        return of_cells(self.solver.cells.factor(self.model))

    def preconditioned(self, factor: _core.Whitener | None = None) -> Preconditioned:
        return Preconditioned(self.toeplitz, factor or self.factor)

    def multiply(self, vectors: Array) -> Array:
        return self.toeplitz.multiply(vectors)

    def solve(self, vectors: Array, tolerance: float = 1e-8) -> Array:
        return self.preconditioned().solve(vectors, tolerance)[0]

    def sample(self, noise: Array, tolerance: float = 1e-6) -> Array:
        return self.preconditioned(self.cell_factor).colour(noise, tolerance)

    def balance(
        self, vectors: Array, probing: Probing, nugget_free: bool, fields: Fields = ONE_FIELD
    ) -> Balance:
        factor = self.solver.guide(self.model).factor_near(self.model, self.noise_changes)
        matrix = self.preconditioned(factor)
        return lattice_balance(self, matrix, vectors, probing, nugget_free, fields)

    def likelihood(
        self,
        vectors: Array,
        changes: Sequence[Covariance],
        probing: Probing,
        fields: Fields = ONE_FIELD,
    ) -> Likelihood:
        factor = self.solver.guide(self.model).factor(self.model, changes)
        return lattice_likelihood(
            self, self.preconditioned(factor), vectors, changes, probing, fields
        )

    def information(self, changes: Sequence[Covariance], probing: Probing) -> Array:
        return lattice_information(self, self.preconditioned(), changes, probing)

    def krige(
        self, vectors: Array, targets: Design, variance: bool, tolerance: float = 1e-7
    ) -> Kriged:
        solved = _as_far_as_rounding_allows(functools.partial(self.solve, vectors), tolerance)
        means, gram = self._at_targets(targets, solved), inner(vectors, solved)
        del solved
        return Kriged(means, self.variances(targets) if variance else None, gram)

    def krige_about_trend(
        self, vectors: Array, terms: int, targets: Design, tolerance: float
    ) -> tuple[Array, Array]:
        if len(vectors) != terms + 1 or self.design.n <= FEW_SITES:
            return super().krige_about_trend(vectors, terms, targets, tolerance)
        solve = functools.partial(self.preconditioned().solve_about_trend, vectors)
        solved, coefficients = _as_far_as_rounding_allows(solve, tolerance)
        return self._at_targets(targets, solved), coefficients

    def _at_targets(self, targets: Design, weights: Array) -> Array:
        if targets.sites is self.design.sites:
            layout = make_layout(Design(targets.sites, targets.mask))
            return self.toeplitz.multiply_onto(layout, weights)
        signal = Covariance.signal(self.model).compiled(self.solver.taper)
        return to_targets(signal, self.design, targets, weights)

    @property
    def sample_tolerance(self) -> float:
        """A solve's error is a field like the data's, times the tolerance."""
        if self.design.n <= FEW_SITES:
            return super().sample_tolerance
        variance, totals = self.model.known("variance"), self.factor.totals
        noise = float(np.min(self.noise))
        share = noise * totals.squared_norm / self.design.n  # of a datum's variance given the rest
        at_data = noise * max(1 - share, 1 / self.design.n) or self.design.n / totals.squared_norm
        return max(_SAMPLE_ERROR * math.sqrt(at_data / variance), super().sample_tolerance)

    def _are_cells(self, targets: Design) -> bool:
        return targets.sites is self.design.sites and self.design.n > FEW_SITES

    def variances(self, targets: Design) -> Array:
        """Give the variances of simple kriging, which need no solve."""
        if not self._are_cells(targets):
            return self.local_kriging(np.empty((0, self.design.n)), targets)[1]
        return error_map(self, targets.mask, lambda: self.cell_factor)

    def local_kriging(
        self,
        vectors: Array,
        targets: Design,
        budget: int | None = None,
        kept: Neighbourhoods | None = None,
    ) -> tuple[Array, Array]:
        if not (self._are_cells(targets) or (budget and targets.sites is self.design.sites)):
            return super().local_kriging(vectors, targets, budget, kept)
        return krige_cells(self, vectors, targets.mask, budget, kept)
