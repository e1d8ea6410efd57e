"""Shrunk effects of covariates: slopes, smooth curves, and in a series lags and cycles.

Each effect is a few features of a covariate, whose coefficients have a Gaussian prior.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit import _core
from fieldfit._support.algebra import waves_at
from fieldfit._support.checks import Array
from fieldfit.models import Treatment


def lagged(times: Array, values: Array, lag: float) -> Array:
    """Smooth the past exponentially over `lag`; for a negative one, give the later value.

    The times rise.
    """
    if lag <= 0:
        return np.interp(times - lag, times, values) if lag else values
    first = values[: 1 + np.searchsorted(times, times[0] + lag)].mean()  # for the unknown past
    return _core.smooth_past(times, values, lag, first)


@dataclass(frozen=True)
class Scaling:
    """The map from a covariate's own values to standard ones."""

    centre: float
    spread: float
    scale: Treatment | None = None
    """The data's transform, if the covariate takes it too."""
    limits: tuple[float, float] = (-np.inf, np.inf)
    """The limits of the standard values."""

    def __call__(self, values: Array) -> Array:
        values = self.scale.forward(values) if self.scale else values
        return np.clip((values - self.centre) / self.spread, *self.limits)


@dataclass(frozen=True)
class Effect:
    """Features of some rows of the covariates, which share one prior."""

    name: str
    """The kind of effect: "slope", "curve", "lags", "cycle" or "drift"."""
    rows: tuple[int, ...]
    lags: tuple[float, ...] = (0.0,)
    knots: tuple[float, ...] = ()
    """A curve's knots, with its two ends, beyond which it is flat."""
    waves: tuple[float, ...] = ()
    """Frequencies with which the slope changes."""
    is_rough: bool = False
    """Whether a curve is a random walk from knot to knot, or else its slope is."""
    start: float | None = None
    """The first time, if the features are what the lags still hold of the unknown past."""

    @property
    def size(self) -> int:
        bends, phases = max(1, len(self.knots) - 2 + self.is_rough), max(1, 2 * len(self.waves))
        return len(self.rows) * len(self.lags) * bends * phases

    def features(self, standard: Array, times: Array) -> Iterator[Array]:
        if self.start is not None:
            yield np.exp(-np.maximum(times - self.start, 0) / np.array(self.lags)[:, None])
            return
        for row in self.rows:
            for lag in self.lags:
                found = lagged(times, standard[row], lag)[None]
                knots = np.array(self.knots)[:, None]
                if self.is_rough:
                    found = np.clip((found - knots[:-1]) / np.diff(knots, axis=0), 0, 1)
                elif self.knots:  # rounded corners, each as wide as the space between the knots
                    inside = np.clip(found, knots[0], knots[-1])
                    found = np.sqrt(
                        (inside - knots[1:-1]) ** 2 + np.diff(knots, axis=0)[:-1] ** 2 / 9
                    )
                if self.waves:
                    found = waves_at(self.waves, times)[:, None] * found
                yield found.reshape(-1, found.shape[-1])


@dataclass(frozen=True, eq=False)
class Effects:
    """The part of a trend that its covariates make, when they are shrunk."""

    scalings: tuple[Scaling, ...]
    parts: tuple[Effect, ...]
    centres: Any = 0.0
    priors: Any = 1.0
    """Each coefficient's prior standard deviation. `centres` has each feature's mean."""
    coefficients: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    """The coefficients in units of the priors: only a start, which kriging estimates again."""

    @property
    def owners(self) -> Any:
        """Each feature's row of the covariates."""
        each = (np.repeat(one.rows, one.size // len(one.rows)) for one in self.parts)
        return np.concatenate([np.empty(0, np.intp), *each])

    @property
    def memory(self) -> float:
        """The longest lag."""
        return max((abs(lag) for one in self.parts for lag in one.lags), default=0.0)

    @property
    def need_times(self) -> bool:
        return any(one.waves or any(one.lags) for one in self.parts)

    def are_capped(self, covariates: Array) -> bool:
        """Tell whether any of these values reaches its covariate's limits."""
        pairs = zip(self.scalings, covariates, strict=False)
        return any(np.isin(scaling(row), scaling.limits).any() for scaling, row in pairs)

    def unlimited(self) -> "Effects":
        """Let the slopes go on however far the covariates leave their range."""
        scalings = (dataclasses.replace(one, limits=(-np.inf, np.inf)) for one in self.scalings)
        return dataclasses.replace(self, scalings=tuple(scalings))

    def features(self, covariates: Array, times: Array | None = None) -> Array:
        """Give the features as rows, whose coefficients have a standard normal prior.

        With `times`, the covariates are bridged by straight lines wherever they are missing.
        """
        standard = np.array([one(row) for one, row in zip(self.scalings, covariates, strict=True)])
        order: Any = slice(None)
        if times is None:
            times = np.zeros(standard.shape[1])
        else:
            order = order if (times[1:] >= times[:-1]).all() else np.argsort(times, kind="stable")
            times, standard = times[order], standard[:, order]
            for row in standard:
                if (lacking := np.isnan(row)).any() and not lacking.all():
                    row[lacking] = np.interp(times[lacking], times[~lacking], row[~lacking])
        rows = [block for one in self.parts for block in one.features(standard, times)]
        found = np.empty((sum(map(len, rows)), len(times)))
        for block, end in zip(rows, np.cumsum([*map(len, rows)]), strict=True):
            found[end - len(block) : end, order] = block
        found -= np.reshape(self.centres, (-1, 1))
        found *= np.reshape(self.priors, (-1, 1))
        return found


NO_EFFECTS = Effects((), ())
"""The effects of covariates that are all shrunk to nothing."""
