"""Universal kriging, and conditional simulation by kriging the errors of unconditional fields."""

from functools import cached_property

import numpy as np

from fieldfit._support.algebra import inner, mix
from fieldfit._support.checks import Array
from fieldfit._support.memory import reserve
from fieldfit._support.progress import steps
from fieldfit.inputs import Observations
from fieldfit.prediction.distributions import Prediction as Prediction  # released from this module
from fieldfit.sites import Design
from fieldfit.solvers import System
from fieldfit.solvers.sampling import Sampler
from fieldfit.solvers.terms import Kriged, gls_contrast

_BATCH_VALUES = 3 * 2**22  # of samples that are drawn and kriged together


def trend_coefficients(observations: Observations, system: System) -> Array:
    """By generalised least squares: the intercept, then a slope for each regressor."""
    trend, vectors = observations.trend, observations.vectors()
    contrast = gls_contrast(inner(vectors, system.solve(vectors, 1e-5)))
    return trend.in_regressors(trend.coefficients - contrast[1:])


class Kriging:
    """Prediction at the targets from any values at the sites of the observations."""

    def __init__(
        self, observations: Observations, system: System, targets: Design, covariates: Array | None
    ) -> None:
        self.observations, self.system = observations, system
        self._terms = len(observations.trend.coefficients)
        size = targets.n * (120 + 32 * self._terms)
        reserve(size, f"predicting at {targets.n:,} sites", "Predict in parts")
        self._given = targets, covariates
        found = targets.on_lattice() if system.solver.iterative and targets.n > 1 else None
        self.targets = found[0] if found else targets
        self._order = found[1] if found else None

    @cached_property
    def target_basis(self) -> Array:
        """Made after the solve, which needs the memory."""
        return self.observations.trend.basis(self.observations.regressors(*self._given))

    @cached_property
    def trend(self) -> Array:
        return mix(self.observations.trend.coefficients, self.target_basis)

    def _as_given(self, values: Array) -> Array:
        """Points on a lattice are worked on in its order; this undoes that."""
        if self._order is not None:
            values[..., self._order] = values.copy()
        return values

    def krige(
        self, vectors: Array, variance: bool, tolerance: float = 1e-7
    ) -> tuple[Array, Array | None]:
        """Any rows of values at the observed sites, each with a trend of its own."""
        rows = np.vstack([self.observations.basis(), vectors])
        return self._with_trend(self.system.krige(rows, self.targets, variance, tolerance))

    def _with_trend(self, kriged: Kriged) -> tuple[Array, Array | None]:
        """From simple kriging of the trend's basis, and then of the vectors."""
        size = self._terms
        means = self._as_given(kriged.means)
        unexplained = self.target_basis - means[:size]  # the part of the trend that kriging misses
        precision = kriged.gram[:size, :size]
        estimates = mix(np.linalg.solve(precision, kriged.gram[:size, size:]).T, unexplained)
        estimates += means[size:]
        if kriged.variances is None:
            return estimates, None
        of_trend = np.einsum("it,ij,jt->t", unexplained, np.linalg.inv(precision), unexplained)
        return estimates, self._as_given(kriged.variances) + of_trend

    def roughly(self, vectors: Array, budget: int) -> tuple[Array, Array]:
        """The same with variances and no solve, from a summary of the data in `budget` values."""
        rows, system = np.vstack([self.observations.basis(), vectors]), self.system
        if system.solver.name == "dense":
            kriged = system.krige(rows, self.targets, True)
        else:
            gram = system.solver.approximation.at(system.model).gram(rows)
            kriged = Kriged(*system.local_kriging(rows, self.targets, budget), gram)
        means, variances = self._with_trend(kriged)
        assert variances is not None
        return means, variances

    def predict(self, variance: bool, tolerance: float = 1e-7) -> tuple[Array, Array | None]:
        """The mean, and the variance of the field without noise, the trend's error included."""
        with steps("Kriging", 1):
            means, variances = self.krige(self.observations.residuals[None], variance, tolerance)
        return means[0] + self.trend, variances

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, bool]:
        """Fields without noise, given the data, and whether they are approximate."""
        reserve(16 * count * self.targets.n, f"{count:,} samples at {self.targets.n:,} sites")
        model, solver, design = self.system.model, self.system.solver, self.observations.design
        joint, data, wanted = design.union(self.targets)
        sampler = Sampler(
            model.replace(nugget=0),
            joint,
            solver.taper,
            exact=not solver.approximate,
            to_condition=True,
        )
        noise = np.sqrt(model.known("nugget") + (0 if design.noise is None else design.noise))
        batch = int(np.clip(_BATCH_VALUES // joint.n, 2, 256))
        tolerance = self.system.sample_tolerance
        samples = np.empty((count, self.targets.n))
        with steps("Sampling", -(-count // batch)) as advance:
            for start in range(0, count, batch):
                fields = sampler.draw(rng, min(batch, count - start))
                missed = rng.standard_normal((len(fields), design.n))
                for row, field in zip(missed, fields, strict=True):
                    row[:] = self.observations.residuals - (field[data] + noise * row)
                own = samples[start : start + batch]
                np.add(self.trend, self._as_given(fields[:, wanted]), out=own)
                del fields
                own += self.krige(missed, False, tolerance)[0]
                advance()
        if self.targets.sites is design.sites and not np.any(
            noise
        ):  # exactly, whatever the solve left
            samples[:, design.mask[self.targets.mask]] = self.observations.values()[
                self.targets.mask[design.mask]
            ]
        return samples, sampler.approximate
