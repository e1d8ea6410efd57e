"""Universal kriging, and conditional simulation by kriging the errors of unconditional fields."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fieldfit._support.algebra import inner, mix, symmetric_root
from fieldfit._support.caching import cached_property
from fieldfit._support.checks import Array
from fieldfit._support.executors import concurrently
from fieldfit._support.memory import reserve
from fieldfit._support.progress import steps
from fieldfit.observations import Observations
from fieldfit.observations.effects import Effects
from fieldfit.prediction import crossed
from fieldfit.prediction.directions import near_gaps, turned
from fieldfit.prediction.distributions import Prediction as Prediction  # released from this module
from fieldfit.prediction.priors import prior_precision, slope_limits
from fieldfit.sites import Design, Grid
from fieldfit.sites.ground import Ground
from fieldfit.solvers import System
from fieldfit.solvers.base import FEW_SITES, Neighbourhoods
from fieldfit.solvers.lattice.system import LatticeSystem
from fieldfit.solvers.sampling import Sampler
from fieldfit.solvers.terms import Kriged

_BATCH_VALUES = 3 * 2**22  # of samples that are drawn and kriged together
_MOST_AT_ONCE = 2**22  # sites, beyond which steps take turns, to save memory


def prior_of(observations: Observations, system: System) -> Array:
    """Give the prior precision of the trend's basis and then of any shrunk features."""
    plain, size = len(observations.trend.coefficients), len(observations.coefficients)
    prior = np.diag(1.0 * (np.arange(size) >= plain))
    if (of_terms := prior_precision(observations, system)) is not None:
        prior[:plain, :plain] = of_terms
    return prior


def _posterior(observations: Observations, prior: Array, gram: Array) -> tuple[Array, Array]:
    """Give the coefficients' posterior precision, and their changes for each vector. `gram` is of
    the trend's basis, any shrunk features, and then the vectors.
    """
    precision = gram[: len(prior), : len(prior)] + prior
    right = gram[: len(prior), len(prior) :] - (prior @ observations.coefficients)[:, None]
    return precision, np.linalg.solve(precision, right)


def trend_posterior(observations: Observations, system: System) -> tuple[Array, Array]:
    """Give the generalised least squares of the basis and any effects, with their precision."""
    rows = np.vstack([observations.basis(), observations.shrunk, observations.residuals])
    gram = inner(rows, system.solve(rows, 1e-5))
    precision, changes = _posterior(observations, prior_of(observations, system), gram)
    return observations.coefficients + changes[:, 0], precision


def fitted_trend(observations: Observations, system: System) -> tuple[Array, Effects | None]:
    """Give the intercept and each regressor's slope from that fit, and any effects."""
    trend, effects = observations.trend, observations.effects
    plain, shrunk = np.split(trend_posterior(observations, system)[0], [len(trend.coefficients)])
    return trend.in_regressors(plain), effects and dataclasses.replace(effects, coefficients=shrunk)


def _rounded(system: System) -> System:
    """Round the model, whose last bits depend on the processor. In a summary of the data they would
    break the ties between equally near sites, and so could change which candidate wins.
    """
    if not system.model.is_simple or system.design.dimension == 1:
        return system
    digits = {name: float(f"{one:.4g}") for name, one in system.model.parameters.items()}
    return system.solver.at(system.model.replace(**digits))


class Kriging:
    """Universal kriging at the targets, from any values at the sites of the observations.

    Attributes
    ----------
    of_trend
        Once variances are found, their part that is the trend's error.
    """

    of_trend: Array

    def __init__(
        self, observations: Observations, system: System, targets: Design, covariates: Array | None
    ) -> None:
        self._is_crossed = system.model.is_crossed and system.solver.name in ("lattice", "sparse")
        if self._is_crossed and system.solver.approximate:
            system = crossed.exact_if_possible(system)
        self.observations, self.system = observations, system
        self._terms = len(observations.coefficients)
        size = targets.n * (120 + 32 * self._terms)
        reserve(size, f"predicting at {targets.n:,} sites", "Predict in parts")
        self._given = targets, covariates
        found = targets.on_lattice() if system.solver.iterative else None
        self.targets = found[0] if found else targets
        self._order = found[1] if found else None

    @cached_property
    def _prior(self) -> Array:
        return prior_of(self.observations, self.system)

    @cached_property
    def _limits(self) -> Array | None:
        return slope_limits(self.observations, self.system.model)

    @cached_property
    def target_basis(self) -> Array:
        """The trend's basis at the targets. It is made after the solve, which needs the memory."""
        return self._basis(self._limits, self.observations.effects)

    def _basis(self, limits: Array | None, effects: Effects | None) -> Array:
        data = self.observations
        basis = data.trend.basis(data.regressors(*self._given, limits))
        if effects is None:
            return basis
        return np.vstack([basis, data.features_at(effects, *self._given)])

    def levelled(self, with_effects: bool) -> Array:
        """Give what the trend would add at the targets if no slope levelled off.

        Nothing tells which is true, so this is the size of one more error, common to them all.
        """
        data, (targets, covariates) = self.observations, self._given
        effects = data.effects
        if with_effects and effects and covariates is not None and effects.are_capped(covariates):
            effects = effects.unlimited()
        if self._limits is None and effects is data.effects:
            return np.zeros(targets.n)
        excess = self._basis(None, effects) - self.target_basis
        return mix(trend_posterior(data, self.system)[0], excess) if excess.any() else excess[0]

    def with_trend_rows(self, vectors: Array) -> Array:
        """Stack the trend's basis at the observed sites, and then the vectors."""
        return np.vstack([self.observations.basis(), self.observations.shrunk, vectors])

    @cached_property
    def trend(self) -> Array:
        return mix(self.observations.coefficients, self.target_basis)

    def _as_given(self, values: Array) -> Array:
        """Put values back in the targets' order, if they were worked on in a lattice's."""
        if self._order is not None:
            values[..., self._order] = values.copy()
        return values

    def krige(
        self,
        vectors: Array,
        variance: bool,
        tolerance: float = 1e-7,
        rng: np.random.Generator | None = None,
    ) -> tuple[Array, Array | None]:
        """Krige rows of values at the observed sites, each with a trend of its own.

        With `rng`, each also gets its own draw from the prior of any shrunk coefficients.
        """
        rows, system = self.with_trend_rows(vectors), self.system
        if self._terms and not (variance or self._prior.any()):
            means, changes = system.krige_about_trend(rows, self._terms, self.targets, tolerance)
            return self._as_given(means) + mix(changes, self.target_basis), None
        kriged = system.krige(rows, self.targets, variance, tolerance)
        del rows
        if kriged.variances is not None and self._is_crossed and system.solver.name != "dense":
            kriged = kriged._replace(variances=self._checked(kriged.variances))
        if rng and len(shrunk := np.flatnonzero(self._prior.diagonal())):
            root = symmetric_root(self._prior[np.ix_(shrunk, shrunk)])
            draws = rng.standard_normal((len(shrunk), len(vectors)))
            kriged.gram[shrunk, self._terms :] += root @ draws
        return self._with_trend(kriged)

    def _checked(self, variances: Array) -> Array:
        """Give the variances of a crossed sum, from a better source if their summary fails."""
        system, targets = self.system, self.targets
        if not (error := crossed.summary_error(system, targets, variances)):
            return variances
        if (exact := crossed.exact_if_possible(system)) is not system:
            return np.asarray(exact.krige(np.empty((0, system.design.n)), targets, True).variances)
        if targets.sites is not system.design.sites or system.solver.approximate:
            crossed.warn_of_summary(error)
            return variances
        rng, squares = np.random.default_rng(0), np.zeros(targets.n)
        for seen, fields in self._draws(crossed.SAMPLES, rng, self._sampler()):
            errors = fields - system.krige(seen, targets, False, system.sample_tolerance).means
            squares += np.einsum("kt,kt->t", errors, errors)
        return squares / crossed.SAMPLES

    def _with_trend(self, kriged: Kriged) -> tuple[Array, Array | None]:
        """Complete universal kriging from simple kriging of the trend's basis and the vectors."""
        size = self._terms
        means = self._as_given(kriged.means)
        unexplained = self.target_basis - means[:size]  # the part of the trend that kriging misses
        precision, changes = _posterior(self.observations, self._prior, kriged.gram)
        estimates = mix(changes.T, unexplained)
        estimates += means[size:]
        if kriged.variances is None:
            return estimates, None
        weighted = mix(np.linalg.inv(precision), unexplained)
        self.of_trend = np.einsum("it,it->t", unexplained, weighted)
        return estimates, self._as_given(kriged.variances) + self.of_trend

    def trend_variances(self, weights: Any) -> Array:
        """Give what the trend's error adds to weighted sums over the targets, each a sparse row."""
        if not self._terms:
            return np.zeros(weights.shape[0])
        kriged = self.system.krige(
            self.with_trend_rows(np.empty((0, self.observations.n))), self.targets, False
        )
        unexplained = weights @ (self.target_basis - self._as_given(kriged.means)).T
        precision = _posterior(self.observations, self._prior, kriged.gram)[0]
        return np.asarray((unexplained * np.linalg.solve(precision, unexplained.T).T).sum(axis=1))

    def roughly(
        self, rows: Array, budget: int | None, kept: Neighbourhoods | None = None
    ) -> tuple[Array, Array]:
        """Krige with variances and no solve, from a summary of the data in `budget` values.

        The trend's rows come first, as from `with_trend_rows`. If `kept` has the neighbourhoods
        that a like model found for the same rows, those serve. If it is empty, it gets them.
        """
        system = self.system
        if system.solver.name in ("dense", "markov"):
            kriged = system.krige(rows, self.targets, True)
        elif kept:
            kriged = Kriged(*kept.krige(system.for_summary()), system.rough_gram(rows, self._terms))
        else:
            found = _rounded(system).local_kriging(rows, self.targets, budget, kept)
            kriged = Kriged(*found, system.rough_gram(rows, self._terms))
        means, variances = self._with_trend(kriged)
        assert variances is not None
        return means, variances

    def turns(self, values: Array, means: Array | None = None) -> Array:
        """Give what directions add to the kriging of some values, whose `means` may be known."""
        data, model = self.observations, self.system.model
        grid, targets = data.design.sites, self._given[0]
        if not (model.treatment.directions and isinstance(grid, Grid) and grid.dimension == 2):
            return np.zeros(targets.n)
        ground = data.ground if data.ground and data.ground.lattice == grid else None
        gaps, depths = near_gaps(data.design, ground.is_open if ground else None)
        if not gaps.n or min(grid.shape) < 3:
            return np.zeros(targets.n)
        kriged = data.design.spread(values).copy()
        if means is not None and targets.sites == grid and not (gaps.mask & ~targets.mask).any():
            kriged[gaps.mask] = means[gaps.mask[targets.mask]]
        else:
            kriged[gaps.mask] = self.system.krige(values[None], gaps, False, 1e-3).means[0]
        moved = turned(kriged, gaps.mask, depths, grid, model).ravel()
        if targets.sites == grid:
            return np.asarray(moved[targets.mask.ravel()])
        ground = Ground(grid, ~np.isnan(kriged))
        moved = ground.interpolation(targets.sites, targets.mask) @ moved
        return np.asarray(moved * ground.covers(targets.coords))

    def _completed(self, residuals: Array) -> Array:
        return residuals + self.turns(self.observations.residuals, residuals) + self.trend

    def predict(
        self, variance: bool, tolerance: float = 1e-7, meanwhile: Sequence[Callable[[], Any]] = ()
    ) -> tuple[Array, Array | None]:
        """Give the mean, and the variance of the field without noise, with the trend's error.

        Other work on the same system is done `meanwhile`, if that saves time.
        """
        system, residuals = self.system, self.observations.residuals[None]
        is_shared = FEW_SITES < system.design.n < _MOST_AT_ONCE and not self._is_crossed

        def whole() -> tuple[Array, Array | None]:
            means, variances = self.krige(residuals, variance, tolerance)
            return self._completed(means[0]), variances

        def with_error_of_trend() -> tuple[Array, Array | None]:
            kriged = system.krige(self.with_trend_rows(residuals), self.targets, False, tolerance)
            means, variances = self._with_trend(kriged._replace(variances=np.zeros(self.targets.n)))
            return self._completed(means[0]), variances

        with steps("Kriging", 1):
            if is_shared and variance and type(system) is LatticeSystem:
                _ = system.factor  # which all of them use
                of_field = functools.partial(system.variances, self.targets)
                (mean, of_trend), *_, rest = concurrently(with_error_of_trend, *meanwhile, of_field)
                return mean, of_trend + self._as_given(rest)
            if is_shared and system.solver.name == "sparse":
                found: tuple[Array, Array | None] = concurrently(whole, *meanwhile)[0]
                return found
            return whole()

    @cached_property
    def _joint(self) -> tuple[Design, Any, Any]:
        """The sites of the data and the targets together, and the places of each among them."""
        return self.observations.design.union(self.targets)

    def _sampler(self) -> Sampler:
        solver = self.system.solver
        return Sampler(
            self.system.model.replace(nugget=0),
            dataclasses.replace(self._joint[0], ground=solver.design.ground),
            solver.taper,
            solver.name if solver.name == "kalman" else "auto",
            exact=not solver.approximate,
            to_condition=True,
        )

    def _draws(
        self, count: int, rng: np.random.Generator, sampler: Sampler
    ) -> Iterator[tuple[Array, Array]]:
        """Yield batches of unconditional fields: with noise at the data, and at the targets."""
        (joint, data, wanted), design = self._joint, self.observations.design
        noise = np.sqrt(self.system.noise)
        batch = int(np.clip(_BATCH_VALUES // joint.n, 2, 256))
        with steps("Sampling", -(-count // batch)) as advance:
            for start in range(0, count, batch):
                fields = sampler.draw(rng, min(batch, count - start))
                seen = rng.standard_normal((len(fields), design.n))
                for row, field in zip(seen, fields, strict=True):
                    row[:] = field[data] + noise * row
                fields = fields[:, wanted]
                yield seen, fields
                advance()

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, bool]:
        """Draw conditional fields without noise, and tell whether they are approximate."""
        reserve(16 * count * self.targets.n, f"{count:,} samples at {self.targets.n:,} sites")
        design, sampler, done = self.observations.design, self._sampler(), 0
        samples, tolerance = np.empty((count, self.targets.n)), self.system.sample_tolerance
        for seen, fields in self._draws(count, rng, sampler):
            own, done = samples[done : done + len(seen)], done + len(seen)
            np.add(self.trend, self._as_given(fields), out=own)
            missed = np.subtract(self.observations.residuals, seen, out=seen)
            own += self.krige(missed, False, tolerance, rng)[0]
        if self.system.model.treatment.directions:
            plain = self.krige(self.observations.residuals[None], False, tolerance)[0][0]
            samples += self.turns(self.observations.residuals, plain)
        if self.targets.sites is design.sites and not np.any(self.system.noise):
            exact = self.observations.values()[self.targets.mask[design.mask]]
            samples[:, design.mask[self.targets.mask]] = exact  # whatever the solve left
        return samples, sampler.approximate
