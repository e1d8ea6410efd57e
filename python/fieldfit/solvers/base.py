"""The solver interface. Vectors are the rows of an array, with one column for each site."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from fieldfit import _core
from fieldfit._support.algebra import dot, inner, mix, row_dots
from fieldfit._support.caching import cached_property
from fieldfit._support.checks import Array
from fieldfit.models import Model, Taper
from fieldfit.models.covariance import Covariance, squared_correlation
from fieldfit.sites import Design, Grid
from fieldfit.solvers.terms import (
    ONE_FIELD,
    Balance,
    Estimate,
    Fields,
    Kriged,
    Likelihood,
    Probing,
)

Neighbourhoods: TypeAlias = _core.Neighbourhoods
NEIGHBOURS = 30
"""The FSAI factor's neighbours. More gain little, and save fewer iterations than they cost."""
FEW_NEIGHBOURS = 14
"""The neighbours that estimate to a share of a standard error, and leave many rows alike."""
FEW_SITES = 5000
"""The size up to which the plainest way takes milliseconds, so that no shortcut is taken."""
SAMPLED_SITES = 2500
"""The number of terms of the likelihood that fix the parameters to a few per cent."""
_SITES_PER_COEFFICIENT = 500  # the coefficients' errors then add 0.1% to a prediction's
_AMONG_DATA = 8  # a target with up to so many times a datum's own variance is in no gap
_PROBE_VALUES = 2**22  # in one batch of probes: 32 MB
_MOST_PAIRS = 10**8  # of sites, summed in about a second


def long_axes(grid: Grid) -> list[int]:
    """List the axes of more than one cell. In the core they come last."""
    return [k for k, size in enumerate(grid.shape) if size > 1]


def make_layout(design: Design) -> _core.Layout:
    grid = design.sites
    if not isinstance(grid, Grid):
        return _core.Layout.points(design.coords, design.noise)
    used = long_axes(grid)
    shape, steps = [1, 1, 1], np.zeros((3, 3))
    for place, k in enumerate(used, 3 - len(used)):
        shape[place], steps[place, k] = grid.shape[k], grid.spacing[k]
    return _core.Layout.lattice(shape, steps.tolist(), design.mask, design.noise)


class Solver(ABC):
    """The work that depends on the sites alone, shared by every model on them."""

    name: str
    approximate = False
    """Whether the solver answers for a matrix near the model's, not the model's own."""
    iterative = False
    has_own_neighbours = False
    """Whether the user named their number, which then holds for every step."""

    def __init__(
        self, design: Design, neighbours: int = NEIGHBOURS, taper: Taper | None = None
    ) -> None:
        self.design = design
        self.neighbours = neighbours
        self.taper = taper

    @abstractmethod
    def at(self, model: Model) -> "System":
        """Give the covariance matrix of a complete model at these sites."""

    @cached_property
    def layout(self) -> _core.Layout:
        return make_layout(self.design)

    @property
    @abstractmethod
    def approximation(self) -> "Solver":
        """A cheaper solver on the same sites, which gives searches their start and slopes."""

    def sampled(self, sample: int) -> "Solver":
        """Give a solver of only likelihoods and Gram matrices, summed over a sample of sites."""
        return self if self.approximation is self else self.approximation.sampled(sample)

    def guide(self, model: Model) -> "Solver":
        """Give the cheap solver that comes nearest to this one for models like this."""
        return self.approximation

    def scout(self, model: Model) -> "Solver":
        """Give the solver on which a search for this model's parameters is best begun."""
        return self.approximation

    def balances_directly(self, model: Model) -> bool:
        """Tell whether CGEM-EV's exact equations cost no more than the scout's."""
        return False

    def orient(self, model: Model) -> bool:
        """Measure nearness by this model's anisotropy. Returns whether anything changed."""
        return self.approximation is not self and self.approximation.orient(model)

    def draw_probes(self, probing: Probing, first: int, out: Array) -> Array:
        """Fill the rows of `out` with the probes from number `first` on."""
        if probing.exact:
            out[:] = np.eye(len(out), self.design.n, first) * math.sqrt(self.design.n)
        else:
            _core.draw_probes(
                self.layout, getattr(_core.Sampling, probing.sampling), probing.seed, first, out
            )
        return out

    def probe_batches(self, probing: Probing, first: int, last: int) -> Iterator[Array]:
        size = min(64, max(2, 2 ** int(math.log2(1 + _PROBE_VALUES / self.design.n))))
        for start in range(first, last, size):
            yield self.draw_probes(
                probing, start, np.empty((min(size, last - start), self.design.n))
            )

    def product(self, covariance: _core.Covariance, vectors: Array) -> Array:
        """Multiply by the part of a covariance that depends on the lag."""
        coords = self.design.coords
        return covariance.product(coords, coords, vectors)

    def apply(self, covariance: Covariance, vectors: Array) -> Array:
        """Multiply by a covariance or by a change of one."""
        noise = 0.0 if self.design.noise is None else self.design.noise
        result = (covariance.nugget + covariance.noise_weight * noise) * vectors
        if covariance.terms:
            result += self.product(Covariance(covariance.terms).compiled(self.taper), vectors)
        return result

    def mean_squared_correlation(self, model: Model, weights: Array) -> float:
        """Compute w'(R∘R)w, for weights that sum to 1; beyond 10,000 points, on sampled rows."""
        coords, some = self.design.coords, slice(None, None, 1 + self.design.n**2 // _MOST_PAIRS)
        rows = squared_correlation(model).product(coords[some], coords, weights[None])[0]
        return dot(rows, weights[some]) / float(weights[some].sum())


class System(ABC):
    """One covariance matrix C: a model's signal, its nugget and the sites' own noise."""

    def __init__(self, solver: Solver, model: Model) -> None:
        self.solver = solver
        self.design = solver.design
        self.model = model
        self.covariance = Covariance.of(model)

    @property
    def noise(self) -> Array | float:
        """The nugget plus any known noise, at each site."""
        return self.covariance.nugget + (0 if self.design.noise is None else self.design.noise)

    def multiply(self, vectors: Array) -> Array:
        return self.solver.apply(self.covariance, vectors)

    @abstractmethod
    def solve(self, vectors: Array, tolerance: float = 1e-8) -> Array:
        """Multiply each vector by C^-1. `tolerance` is the relative error in the energy norm."""

    @property
    def freedom(self) -> int:
        """The number of values of white noise that make one sample."""
        return self.design.n

    @abstractmethod
    def sample(self, noise: Array) -> Array:
        """Turn standard white noise into vectors with covariance C."""

    @abstractmethod
    def krige(
        self, vectors: Array, targets: Design, variance: bool, tolerance: float = 1e-7
    ) -> Kriged:
        """Predict the signal at the targets from each vector, for a known mean of zero."""

    def krige_about_trend(
        self, vectors: Array, terms: int, targets: Design, tolerance: float
    ) -> tuple[Array, Array]:
        """Krige each later vector's GLS residual on the first `terms`; give its coefficients."""
        means, _, gram = self.krige(vectors, targets, False, tolerance)
        coefficients = np.linalg.solve(gram[:terms, :terms], gram[:terms, terms:]).T
        means[terms:] -= mix(coefficients, means[:terms])
        return means[terms:], coefficients

    @property
    def sample_tolerance(self) -> float:
        """The tolerance for conditional samples, which need be right only beside their scatter."""
        return 1e-7

    def gram(self, vectors: Array) -> Array:
        """Compute the Gram matrix Z C^-1 Z' of the vectors Z."""
        return inner(vectors, self.solve(vectors))

    def rough_gram(self, vectors: Array, fitted: int) -> Array:
        """Approximate the Gram matrix from enough of the sites to fit so many coefficients."""
        sample = max(SAMPLED_SITES, _SITES_PER_COEFFICIENT * fitted)
        (solver := self.solver.sampled(sample)).orient(self.model)
        return solver.at(self.model).gram(vectors)

    def whiten(self, vectors: Array) -> Array:
        """Give each site's standardised error from those before it, by the FSAI factor."""
        return self.solver.scout(self.model).at(self.model).whiten(vectors)

    def information(self, changes: Sequence[Covariance], probing: Probing) -> Array:
        """Give the Fisher information, tr(C^-1 dC_j C^-1 dC_k) / 2."""
        return self.rough_information(changes)

    def rough_information(self, changes: Sequence[Covariance]) -> Array:
        """Give the Fisher information of the sparse approximation."""
        return self.solver.guide(self.model).at(self.model).information(changes, Probing())

    @abstractmethod
    def likelihood(
        self,
        vectors: Array,
        changes: Sequence[Covariance],
        probing: Probing,
        fields: Fields = ONE_FIELD,
    ) -> Likelihood:
        """Give the terms for the fields in the first rows, with the trend's basis in the others."""

    def trend_information(self, vectors: Array, changes: Sequence[Covariance]) -> Array:
        """Give what the restricted likelihood lacks of the information, for one field's vectors."""
        solved = self.solve(vectors[1:], 1e-6)
        basis = mix(Fields(0, True).contrasts(inner(vectors[1:], solved)), solved)
        moved = [self.solver.apply(change, basis) for change in changes]
        within = [inner(rows, basis) for rows in moved]
        solutions = [self.solve(rows, 1e-4) for rows in moved]
        first = [[np.vdot(rows, others) for others in solutions] for rows in moved]
        return np.asarray(np.subtract(first, [[np.vdot(a, b) / 2 for a in within] for b in within]))

    def with_data(
        self,
        gram: Array,
        solved: Array,
        changes: Sequence[Covariance],
        determinant: tuple[Estimate, Array],
        information: Array,
        fields: Fields = ONE_FIELD,
    ) -> Likelihood:
        """Complete the likelihood's terms, given C^-1 times the vectors and their Gram matrix."""
        a = solved if len(solved) == fields.count else mix(fields.contrasts(gram), solved)
        quadratics = [row_dots(a, self.solver.apply(change, a)) for change in changes]
        by_change = np.reshape(quadratics, (len(changes), len(a)))
        return fields.likelihood(self.design.n, gram, by_change, determinant, information)

    def balance(
        self, vectors: Array, probing: Probing, nugget_free: bool, fields: Fields = ONE_FIELD
    ) -> Balance:
        """Give the terms of CGEM-EV. Those for the nugget are reliable only if `nugget_free`."""
        return self.assemble(self.likelihood(vectors, self.noise_changes, probing, fields))

    def balance_from(
        self, gram: Array, solved: Array, traces: Array, information: Array, fields: Fields
    ) -> Balance:
        """Give CGEM-EV's terms from solutions, and from the traces along `noise_changes`."""
        determinant = Estimate(math.nan), traces
        return self.assemble(
            self.with_data(gram, solved, self.noise_changes, determinant, information, fields)
        )

    @property
    def noise_changes(self) -> list[Covariance]:
        """The identity, and the sites' own noise where they have any."""
        own = [] if self.design.noise is None else [Covariance(noise_weight=1)]
        return [Covariance(nugget=1), *own]

    def assemble(self, terms: Likelihood) -> Balance:
        """Turn terms along `noise_changes` into CGEM-EV's: the signal is what they leave of C."""
        n, energy, quadratics = terms.count, terms.energy, terms.quadratics
        traces, information = terms.traces, terms.information
        noise = np.array([self.covariance.nugget, 1.0])[: len(traces)]
        expected = n - float(noise @ traces)
        squares = max(2 * expected - n + 2 * float(noise @ information @ noise), expected**2 / n)
        white = max(4 * information[0, 0] - 2 * traces[0] ** 2 / n, 1e-12 * information[0, 0])
        return Balance(
            signal=energy - float(noise @ quadratics),
            expected_signal=expected,
            signal_spread=math.sqrt(2 * squares),
            white=float(quadratics[0]),
            expected_white=float(traces[0]),
            white_spread=math.sqrt(white),
            energy=energy,
            count=n,
        )

    def local_kriging(
        self,
        vectors: Array,
        targets: Design,
        budget: int | None = None,
        kept: Neighbourhoods | None = None,
    ) -> tuple[Array, Array]:
        """Give means and variances from a summary: near sites singly, and far ones in clusters.

        Targets other than the data's own sites are each kriged as if they were alone. What
        each target was kriged from goes into `kept`, for other models of the same vectors.
        """
        alone = targets.sites is not self.design.sites
        return self._from_summary(vectors, targets, budget or self.kriging_budget(), alone, kept)

    def for_summary(self) -> _core.Covariance:
        """Compile the covariance for a summary, which measures nearness by the first term."""
        covariance = self.covariance
        if self.model.is_crossed:
            (curve, _), weight = covariance.terms[0]
            ruler = (curve, self.model.nearness()), 1e-20 * weight
            covariance = dataclasses.replace(covariance, terms=(ruler, *covariance.terms))
        return covariance.compiled(self.solver.taper)

    def _from_summary(
        self,
        vectors: Array,
        targets: Design,
        budget: int,
        alone: bool,
        kept: Neighbourhoods | None = None,
    ) -> tuple[Array, Array]:
        """Krige from a summary. Targets that are not `alone` share more accurate systems."""
        design, covariance = self.design, self.for_summary()
        budget = min(budget, design.n + 1)
        return _core.krige_locally(
            covariance,
            design.coords,
            design.noise,
            vectors,
            targets.coords,
            budget,
            _AMONG_DATA,
            alone,
            kept,
        )

    def kriging_budget(self) -> int:
        """Choose the observations for each tile of targets that keep deviations within 10%.

        A volume has more near sites than a plane, and a smooth field screens the far ones less.
        """
        volume = self.design.dimension == 3
        smoothness = max(term.smoothness for term in self.model.terms)
        least = max(8 * self.solver.neighbours, 384 if volume else 256)
        return least * (1 + (volume and smoothness > 1) + (smoothness > 2) + self.model.is_crossed)


class FactoredSystem(System):
    """A matrix with a Cholesky factor, so that its determinant needs no probes."""

    @abstractmethod
    def determinant(self, changes: Sequence[Covariance]) -> tuple[Estimate, Array]:
        """Give log det C, and its derivative tr(C^-1 dC) along each change."""

    def likelihood(
        self,
        vectors: Array,
        changes: Sequence[Covariance],
        probing: Probing,
        fields: Fields = ONE_FIELD,
    ) -> Likelihood:
        solved = self.solve(vectors)
        information = self.rough_information(changes) if changes else np.empty((0, 0))
        determinant = self.determinant(changes)
        return self.with_data(
            inner(vectors, solved), solved, changes, determinant, information, fields
        )
