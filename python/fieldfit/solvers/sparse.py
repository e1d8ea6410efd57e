"""Vecchia's approximation: the sparse factor G, with G'G in place of C^-1."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fieldfit import _core
from fieldfit._support.checks import Array
from fieldfit._support.memory import reserve
from fieldfit.models import Model
from fieldfit.models.base import Metric, metric_matrix
from fieldfit.models.covariance import Covariance
from fieldfit.sites import Design, Points
from fieldfit.solvers.base import Solver, System
from fieldfit.solvers.failures import SINGULAR, ill_conditioned
from fieldfit.solvers.terms import Estimate, Kriged, Likelihood, Probing, gls_contrast

_SAME_NEIGHBOURS = 1.5  # distances distorted by less than this pick neighbours that are as good
_SAME_FACTOR = 0.02  # a relative change of the parameters that costs no iteration


def check_pivots(totals: _core.RowTotals) -> None:
    if not totals.least_pivot >= SINGULAR:
        raise ill_conditioned("the covariance matrix is singular in double precision")


def information_of(totals: _core.RowTotals) -> Array:
    return np.reshape(totals.information, (len(totals.traces),) * 2)


class SparseSolver(Solver):
    name = "sparse"
    approximate = True
    _metric: Metric = (1, 0, 0, 1, 1)
    latest: tuple[Model, list[Covariance], _core.Factor] | None = None
    """The factor of the last pass over a lattice, with its model and its changes."""

    def at(self, model: Model) -> "SparseSystem":
        return SparseSystem(self, model)

    @cached_property
    def approximation(self) -> "SparseSolver":
        return self

    @cached_property
    def pattern(self) -> _core.Pattern:
        n = self.design.n
        neighbours = min(self.neighbours, n)
        own_rows = n if isinstance(self.design.sites, Points) else 0
        size = own_rows * (150 + 12 * neighbours) + 400 * neighbours**2
        reserve(size, f"a sparse factor with {neighbours} neighbours for {n:,} sites")
        return _core.Pattern(self.layout, self._metric, neighbours)

    def orient(self, model: Model) -> bool:
        wanted = model.replace(range=1).metric()
        old, new = (metric_matrix(one, self.design.dimension) for one in (self._metric, wanted))
        if "pattern" in vars(self) and np.linalg.cond(new @ np.linalg.inv(old)) < _SAME_NEIGHBOURS:
            return False
        self._metric = wanted
        vars(self).pop("pattern", None)
        return True

    def factor_near(self, model: Model, changes: list[Covariance]) -> _core.Factor:
        """The model's factor, or the last one if its parameters are nearly the same."""
        if self.latest and self.latest[1] == changes:
            last, names = self.latest[0], model.parameters
            if all(
                math.isclose(last.known(name), model.known(name), rel_tol=_SAME_FACTOR)
                for name in names
            ):
                return self.latest[2]
        return self.factor([Covariance.of(model), *changes])

    def compile(self, covariances: Sequence[Covariance]) -> list[_core.Covariance]:
        return [covariance.compiled(self.taper) for covariance in covariances]

    def factor(self, covariances: Sequence[Covariance]) -> _core.Factor:
        """The factor of the first covariance, and its derivatives along the others."""
        self.latest = None
        size = 8 * self.pattern.rows * (min(self.neighbours, self.design.n) + 1) * len(covariances)
        reserve(size, f"the sparse factor of {self.design.n:,} sites")
        factor = _core.Factor(self.pattern, self.compile(covariances))
        check_pivots(factor.totals)
        return factor


class SteeredSolver(Solver):
    """One whose searches the sparse solver steers, in the dimensions where that exists."""

    @cached_property
    def approximation(self) -> Solver:
        if self.design.dimension > 3:
            return self
        sparse = SparseSolver(self.design, self.neighbours, self.taper)
        sparse.layout = self.layout
        return sparse


class SparseSystem(System):
    solver: SparseSolver

    @cached_property
    def factor(self) -> _core.Factor:
        return self.solver.factor([self.covariance])

    def terms(self, vectors: Array, changes: Sequence[Covariance]) -> tuple[_core.RowTotals, Array]:
        """One pass over the sites. Scattered points' rows are too many to store."""
        if not isinstance(self.design.sites, Points):
            factor = self.solver.factor([self.covariance, *changes])
            self.solver.latest = self.model, list(changes), factor
            return factor.totals, factor.grams(vectors)
        covariances = self.solver.compile([self.covariance, *changes])
        totals, grams = self.solver.pattern.vecchia_terms(covariances, vectors)
        check_pivots(totals)
        return totals, grams

    def gram(self, vectors: Array) -> Array:
        return np.asarray(self.terms(vectors, [])[1][0])

    def totals(self, changes: Sequence[Covariance]) -> _core.RowTotals:
        return self.terms(np.empty((0, self.design.n)), changes)[0]

    def solve(self, vectors: Array, tolerance: float = 1e-8) -> Array:
        return self.factor.precondition(vectors)

    def whiten(self, vectors: Array) -> Array:
        return self.factor.multiply(vectors, 0)

    def sample(self, noise: Array) -> Array:
        return self.factor.solve(noise)

    def information(self, changes: Sequence[Covariance], probing: Probing) -> Array:
        return information_of(self.totals(changes))

    def likelihood(
        self, vectors: Array, changes: Sequence[Covariance], probing: Probing
    ) -> Likelihood:
        totals, grams = self.terms(vectors, changes)
        contrast = gls_contrast(grams[0])
        forms = grams @ contrast @ contrast
        if not math.isfinite(forms[0]):
            raise ill_conditioned("the likelihood overflowed")
        return Likelihood(
            float(forms[0]),
            Estimate(totals.log_determinant),
            -forms[1:],
            np.array(totals.traces),
            information_of(totals),
            grams[0, 1:, 1:],
        )

    def krige(
        self, vectors: Array, targets: Design, variance: bool, tolerance: float = 1e-7
    ) -> Kriged:
        gram = self.gram(vectors)
        means, variances = self.local_kriging(vectors, targets)
        return Kriged(means, variances if variance else None, gram)
