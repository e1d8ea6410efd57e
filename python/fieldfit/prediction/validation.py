"""Scores of predictions, and cross-validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fieldfit._support.checks import Array, Mask, one_of, real_array, whole
from fieldfit._support.progress import steps
from fieldfit.errors import InputError
from fieldfit.inputs import Observations
from fieldfit.prediction.kriging import Kriging
from fieldfit.sites import Design, Grid
from fieldfit.solvers import System

Z95 = 1.959963984540054


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Gaussian predictions set against the truth. Scores other than coverage are better low."""

    errors: Array
    """Truth less mean."""
    std: Array
    scheme: str | None = None

    @property
    def n(self) -> int:
        return len(self.errors)

    @property
    def standardised(self) -> Array:
        return self.errors / np.maximum(self.std, 1e-150)

    @property
    def mae(self) -> float:
        return float(abs(self.errors).mean())

    @property
    def rmse(self) -> float:
        return math.sqrt(np.mean(self.errors**2))

    @property
    def crps(self) -> float:
        """The continuous ranked probability score (Gneiting and Raftery 2007)."""
        z = np.clip(self.standardised, -40, 40)
        spread = np.exp(-z * z / 2) * math.sqrt(2 / math.pi) - 1 / math.sqrt(math.pi)
        return float(np.mean(self.errors * scipy.special.erf(z / math.sqrt(2)) + self.std * spread))

    @property
    def interval_score(self) -> float:
        """The width of the 95% interval, plus 40 times any miss."""
        half = Z95 * self.std
        return float(np.mean(2 * half + 40 * np.maximum(abs(self.errors) - half, 0)))

    @property
    def coverage(self) -> float:
        """Of the 95% interval."""
        return float(np.mean(abs(self.errors) <= Z95 * self.std))

    def as_dict(self) -> dict[str, float]:
        return {
            name: getattr(self, name)
            for name in ("n", "mae", "rmse", "crps", "interval_score", "coverage")
        }

    def __repr__(self) -> str:
        scores = ", ".join(f"{name}={value:.6g}" for name, value in self.as_dict().items())
        return f"Validation({scores})"


def score(truth: ArrayLike, mean: ArrayLike, std: ArrayLike) -> Validation:
    """Score predictions wherever all three arrays have a number.

    Examples
    --------
    >>> score([1, 2], [1, 5], [1, 1]).coverage
    0.5
    """
    arrays = real_array("truth", truth), real_array("mean", mean), real_array("std", std)
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"truth, mean and std have the shapes {[array.shape for array in arrays]}")
    known = ~np.isnan(sum(arrays))
    if not known.any() or arrays[2][known].min() < 0:
        raise InputError("scoring needs some values, and standard deviations of at least 0")
    return Validation((arrays[0] - arrays[1])[known], arrays[2][known])


def _shifted_gaps(observed: Mask, gaps: Mask, rng: np.random.Generator) -> Mask:
    """Observed cells under moved copies of the gaps: enough to score, and at most a third."""
    hidden, n = np.zeros_like(observed), np.count_nonzero(observed)
    axes = tuple(range(gaps.ndim))
    for _ in range(200):
        hidden |= np.roll(gaps, [rng.integers(size) for size in gaps.shape], axes) & observed
        if np.count_nonzero(hidden) >= min(n / 10, 5000):
            break
    if np.count_nonzero(hidden) > n / 3:  # keep a band of them, so that their shapes stay whole
        axis = int(np.argmax(gaps.shape))
        lines = np.moveaxis(hidden, axis, 0)
        order = np.roll(np.arange(len(lines)), rng.integers(len(lines)))
        lines[order[np.cumsum(lines.reshape(len(lines), -1).sum(axis=1)[order]) > n / 3]] = False
    return hidden


def make_folds(
    observations: Observations,
    scheme: str,
    count: int,
    rng: np.random.Generator,
    gaps: Mask | None = None,
) -> tuple[str, list[Mask]]:
    """The scheme used and the cells that each fold hides. `gaps` defaults to all missing cells."""
    observed = observations.source.mask
    gaps = ~observed if gaps is None else gaps
    sites = observations.source.sites
    shape = sites.shape if isinstance(sites, Grid) else observations.labels.raster_shape
    whole("folds", count, 2)
    if observations.n < len(observations.trend.coefficients) + 3:
        raise InputError(f"{observations.n} values are too few to cross-validate")
    if one_of("scheme", scheme, ("auto", "gaps", "random")) != "random":
        folds = (
            [
                _shifted_gaps(observed.reshape(shape), gaps.reshape(shape), rng).reshape(
                    sites.shape
                )
                for _ in range(count)
            ]
            if shape and gaps.any()
            else []
        )
        if folds := [fold for fold in folds if fold.any()]:
            return "gaps", folds
        if scheme == "gaps":
            raise InputError('shifted gaps need a grid that has gaps; use scheme="random"')
    labels = np.full(observed.shape, -1)
    labels[observed] = rng.permutation(observations.n) % count
    return "random", [labels == k for k in range(min(count, observations.n))]


def cross_validate(
    observations: Observations,
    system_on: Callable[[Design], System],
    scheme: str,
    folds: list[Mask],
) -> Validation:
    """Predict each fold from the rest. The covariance stays as it is; the trend is fitted anew."""
    values, noise = observations.spread(observations.values()), observations.design.noise
    own = None if noise is None else observations.spread(noise)
    errors, variances = [], []
    with steps("Cross-validation", len(folds)) as advance:
        for hidden in folds:
            rest = observations.restricted(~hidden)
            system = system_on(rest.design)
            mean, variance = Kriging(
                rest, system, Design(rest.source.sites, hidden), rest.covariates
            ).predict(True, 1e-4)
            assert variance is not None
            errors.append(values[hidden] - mean)
            variances.append(
                variance + system.model.known("nugget") + (0 if own is None else own[hidden])
            )
            advance()
    return Validation(np.concatenate(errors), np.sqrt(np.concatenate(variances)), scheme)
