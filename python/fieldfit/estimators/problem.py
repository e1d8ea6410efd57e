"""What an estimator is given, and what it returns."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fieldfit._support.algebra import dot
from fieldfit._support.caching import cached_property
from fieldfit._support.checks import Array
from fieldfit.errors import InputError
from fieldfit.estimators.short_variogram import ShortVariogram
from fieldfit.inputs import Observations
from fieldfit.models import Model
from fieldfit.solvers import Solver


@dataclass
class Problem:
    observations: Observations
    model: Model
    """With `None` for what is to be estimated."""
    solver: Solver
    seed: int
    near: Model | None = None
    """A complete model near the answer, if one is known."""
    least_nugget: float = 0.0
    """Above zero only where a free nugget of zero would make the matrix singular."""
    longest_range: float = math.inf

    @cached_property
    def vectors(self) -> Array:
        return self.observations.vectors()

    @cached_property
    def _short_variograms(self) -> dict[float, ShortVariogram]:
        return {}

    def short_variogram(self, model: Model) -> ShortVariogram:
        """Of the pairs that are nearest under this model."""
        data, stretch = self.observations, model.known("stretch")
        if stretch not in self._short_variograms:
            self._short_variograms[stretch] = ShortVariogram.of(
                data.design, data.residuals, stretch
            )
        return self._short_variograms[stretch]

    @cached_property
    def own_noise(self) -> float:
        """The mean of the sites' known noise."""
        noise = self.observations.design.noise
        return 0.0 if noise is None else float(noise.mean())

    def empirical_variance(self, weights: Array | None = None) -> float:
        """The estimate of `variance + nugget`: the mean square, less the sites' own noise."""
        y, noise = self.observations.residuals, self.observations.design.noise
        total = dot(y, y) / len(y) if weights is None else dot(y * weights, y)
        own = 0.0 if noise is None else float(np.average(noise, weights=weights))
        known = own + (self.model.nugget or 0)
        if own >= total and not self.model.nugget and own < self.observations.values().var():
            return 1e-3 * total  # the trend explains all but the noise
        if known >= total and (self.model.variance is None or own >= total):
            what = "the nugget" if noise is None else "the nugget with the mean known noise"
            remedy = "lower it, or estimate it with nugget=None"
            if noise is not None and np.median(noise) < total <= own:
                remedy = "if some values have a huge noise so as not to count, make them gaps"
            raise InputError(
                f"{what}, {known:.6g}, is not below the variance of the data, {total:.6g}, so "
                "nothing is left for the field. It is a variance, not a standard deviation; "
                f"{remedy}"
            )
        return total - own


@dataclass
class Outcome:
    model: Model
    diagnostics: dict[str, Any] = field(default_factory=dict)
    at_bounds: list[str] = field(default_factory=list)
    """Parameters that ended on a limit of the search."""
