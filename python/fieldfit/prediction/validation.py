"""Scores of predictions, and cross-validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fieldfit._support.checks import Array, Mask, real_array
from fieldfit._support.progress import steps
from fieldfit.errors import InputError
from fieldfit.inputs import Observations
from fieldfit.inputs.alignment import aligned
from fieldfit.inputs.field import library_of
from fieldfit.prediction.kriging import Kriging
from fieldfit.sites import Design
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
    """Score predictions wherever all three have a number. Labelled ones are matched by label.

    Examples
    --------
    >>> score([1, 2], [1, 5], [1, 1]).coverage
    0.5
    """
    given: dict[str, Any] = {"truth": truth, "mean": mean, "std": std}
    given = {
        name: one.data if hasattr(one, "__fieldfit_source__") else one
        for name, one in given.items()
    }
    template = min((one for one in given.values() if library_of(one)), key=np.size, default=None)
    arrays = [real_array(name, aligned(name, one, template)) for name, one in given.items()]
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"truth, mean and std have the shapes {[array.shape for array in arrays]}")
    known = ~np.isnan(sum(arrays))
    if not known.any() or arrays[2][known].min() < 0:
        raise InputError("scoring needs some values, and standard deviations of at least 0")
    return Validation((arrays[0] - arrays[1])[known], arrays[2][known])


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
