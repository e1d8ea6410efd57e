"""Vecchia's approximation: the factorised sparse approximate inverse (FSAI), G'G near C^-1."""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from fieldfit import _core
from fieldfit._support.caching import cached_property
from fieldfit._support.checks import Array
from fieldfit._support.memory import reserve
from fieldfit.models import Model
from fieldfit.models.base import Metric, metric_matrix
from fieldfit.models.covariance import Covariance
from fieldfit.sites import Design, Points
from fieldfit.solvers.base import FEW_NEIGHBOURS, Solver, System
from fieldfit.solvers.failures import SINGULAR, ill_conditioned
from fieldfit.solvers.terms import (
    ONE_FIELD,
    Estimate,
    Fields,
    Kriged,
    Likelihood,
    Probing,
)

_SAME_NEIGHBOURS = 1.5  # distances distorted by less than this pick neighbours that are as good
_ROUND: Metric = (1, 0, 0, 1, 1)
_WORTH_SAMPLING = 1.5  # times the sample: on fewer sites it would save less than its own pattern
_TERMS_FOR_TREND = 10_000  # with all the coarse ones among them, they fix it far within its error
_MANY_POINTS = (
    4 * _TERMS_FOR_TREND
)  # from which sampled rows, or shorter ones, serve where they can


@functools.lru_cache(256)
def are_alike(first: Metric, second: Metric, dimension: int) -> bool:
    """Tell whether two metrics choose much the same neighbours."""
    if first == second:
        return True
    old, new = (metric_matrix(one, dimension) for one in (first, second))
    return bool(np.linalg.cond(new @ np.linalg.inv(old)) < _SAME_NEIGHBOURS)


def check_pivot(least: float) -> None:
    if not least >= SINGULAR:
        raise ill_conditioned("the covariance matrix is singular in double precision")


def information_of(totals: _core.RowTotals) -> Array:
    return np.reshape(totals.information, (len(totals.traces),) * 2)


def of_cells(factor: _core.Whitener) -> _core.Factor:
    """Assert that a factor is the sparse solver's, which is triangular."""
    assert isinstance(factor, _core.Factor)
    return factor


class FactoringSolver(Solver):
    """A solver that answers with G'G in place of C^-1, for an FSAI factor G."""

    approximate = True
    same_factor: ClassVar[float]
    """A relative change of the parameters that costs a preconditioner no iteration."""
    latest: tuple[Model, list[Covariance], _core.Whitener] | None = None
    """The factor of the last pass over a lattice, with its model and its changes."""

    def at(self, model: Model) -> "SparseSystem":
        return SparseSystem(self, model)

    @cached_property
    def approximation(self) -> Solver:
        return self

    def compile(self, covariances: Sequence[Covariance]) -> list[_core.Covariance]:
        return [covariance.compiled(self.taper) for covariance in covariances]

    @abstractmethod
    def _factor(self, covariances: list[_core.Covariance]) -> _core.Whitener: ...

    @abstractmethod
    def grams(self, factor: _core.Whitener, vectors: Array) -> Array:
        """Compute Z G'G Z' for the vectors Z, and then its derivatives."""

    def factor(self, model: Model, changes: Sequence[Covariance] = ()) -> _core.Whitener:
        """Give the model's factor, with its derivatives along the changes."""
        if (latest := self.latest) and latest[:2] == (model, list(changes)):
            return latest[2]
        self.latest = latest = None  # which frees its memory first
        factor = self._factor(self.compile([Covariance.of(model), *changes]))
        self.latest = model, list(changes), factor
        return factor

    def factor_near(self, model: Model, changes: list[Covariance]) -> _core.Whitener:
        """Give the model's factor, or the last one if its parameters are nearly the same."""
        if self.latest and self.latest[1] == changes:
            last, names = self.latest[0], model.by_name
            if all(
                math.isclose(last.known(name), model.known(name), rel_tol=self.same_factor)
                for name in names
            ):
                return self.latest[2]
        return self.factor(model, changes)


class SparseSolver(FactoringSolver):
    name = "sparse"
    same_factor = 0.02
    firm = False
    """Whether the rows are bent to make a better preconditioner."""
    _metric = _ROUND
    _sample = 0

    @cached_property
    def _samples(self) -> dict[int, "SparseSolver"]:
        return {}

    def sampled(self, sample: int) -> "SparseSolver":
        if self._sample or self.design.n <= _WORTH_SAMPLING * sample:
            return self
        if sample not in self._samples:
            self._samples[sample] = own = SparseSolver(self.design, self.neighbours, self.taper)
            own.layout, own._sample = self.layout, sample
        return self._samples[sample]

    @cached_property
    def _scout(self) -> "SparseSolver | None":
        is_large = isinstance(self.design.sites, Points) and self.design.n > _MANY_POINTS
        if (
            self._sample
            or self.has_own_neighbours
            or not is_large
            or self.neighbours <= FEW_NEIGHBOURS
        ):
            return None
        own = SparseSolver(self.design, FEW_NEIGHBOURS, self.taper)
        own.layout = self.layout
        return own

    def scout(self, model: Model) -> Solver:
        return self._scout or self

    @property
    def stores_rows(self) -> bool:
        """Whether the factor's rows are stored. Scattered points have too many, unless sampled."""
        return bool(self._sample) or not isinstance(self.design.sites, Points)

    @cached_property
    def pattern(self) -> _core.Pattern:
        n = self.design.n
        neighbours = min(self.neighbours, n)
        own_rows = n if isinstance(self.design.sites, Points) else 0
        size = own_rows * (150 + 12 * neighbours) + 400 * neighbours**2
        reserve(size, f"a sparse factor with {neighbours} neighbours for {n:,} sites")
        return _core.Pattern(self.layout, self._metric, neighbours, self._sample)

    def orient(self, model: Model) -> bool:
        wanted = model.nearness()
        if self._scout:
            self._scout.orient(model)
        if "pattern" in vars(self) and are_alike(self._metric, wanted, self.design.dimension):
            return False
        self._metric = wanted
        vars(self).pop("pattern", None)
        self.latest = None
        return True

    def _factor(self, covariances: list[_core.Covariance]) -> _core.Factor:
        size = 8 * self.pattern.rows * (min(self.neighbours, self.design.n) + 1) * len(covariances)
        reserve(size, f"the sparse factor of {self.design.n:,} sites")
        factor = _core.Factor(self.pattern, covariances, self.firm)
        check_pivot(factor.totals.least_pivot)
        return factor

    def grams(self, factor: _core.Whitener, vectors: Array) -> Array:
        return of_cells(factor).grams(vectors)


class SteeredSolver(Solver):
    """A solver whose searches the sparse one steers, in the dimensions where that exists."""

    @cached_property
    def approximation(self) -> Solver:
        return self if self.design.dimension > 3 else self._sparse(self.neighbours)

    def _sparse(self, neighbours: int, firm: bool = False) -> SparseSolver:
        sparse = SparseSolver(self.design, neighbours, self.taper)
        sparse.layout, sparse.firm = self.layout, firm
        return sparse


class SparseSystem(System):
    solver: FactoringSolver

    @cached_property
    def factor(self) -> _core.Whitener:
        return self.solver.factor(self.model)

    def terms(self, vectors: Array, changes: Sequence[Covariance]) -> tuple[_core.RowTotals, Array]:
        """Give the factor's totals and the vectors' Gram matrices, in one pass over the sites."""
        if not isinstance(self.solver, SparseSolver) or self.solver.stores_rows:
            factor = self.solver.factor(self.model, changes)
            return factor.totals, self.solver.grams(factor, vectors)
        covariances = self.solver.compile([self.covariance, *changes])
        totals, grams = self.solver.pattern.vecchia_terms(covariances, vectors)
        check_pivot(totals.least_pivot)
        return totals, grams

    def gram(self, vectors: Array) -> Array:
        return np.asarray(self.terms(vectors, [])[1][0])

    def solve(self, vectors: Array, tolerance: float = 1e-8) -> Array:
        return self.factor.precondition(vectors)

    def whiten(self, vectors: Array) -> Array:
        return self.factor.multiply(vectors, 0)

    def sample(self, noise: Array) -> Array:
        return of_cells(self.factor).solve(noise)

    def information(self, changes: Sequence[Covariance], probing: Probing) -> Array:
        return information_of(self.terms(np.empty((0, self.design.n)), changes)[0])

    def likelihood(
        self,
        vectors: Array,
        changes: Sequence[Covariance],
        probing: Probing,
        fields: Fields = ONE_FIELD,
    ) -> Likelihood:
        totals, grams = self.terms(vectors, changes)
        if not np.isfinite(grams[0]).all():
            raise ill_conditioned("the likelihood overflowed")
        contrasts = fields.contrasts(grams[0])
        quadratics = -np.sum(contrasts @ grams[1:] * contrasts, axis=2)
        determinant = Estimate(totals.log_determinant), np.array(totals.traces)
        return fields.likelihood(
            self.design.n, grams[0], quadratics, determinant, information_of(totals)
        )

    def krige(
        self, vectors: Array, targets: Design, variance: bool, tolerance: float = 1e-7
    ) -> Kriged:
        solver: Solver = self.solver
        if self.design.n > _MANY_POINTS:
            (solver := solver.sampled(_TERMS_FOR_TREND)).orient(self.model)
        gram = solver.at(self.model).gram(vectors)
        means, variances = self.local_kriging(vectors, targets)
        return Kriged(means, variances if variance else None, gram)
