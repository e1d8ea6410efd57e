"""Kriging in time between a few dozen dates, for series that all share one covariance.

So few dates cannot fix a covariance. The prediction is therefore the posterior mean over a grid of
them, and its error includes their disagreement.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from fieldfit._support.checks import Array, Indices
from fieldfit.prediction.scores import Z95

_NUGGETS = np.array([1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100])
_SEASONS, _SLOPES = (0.0, 0.3, 3.0, 30.0), (0.0, 30.0)  # all as multiples of the Matérn term
_RUN, _SPREAD = 40, 20  # dates that weigh the covariances: in one run, and from all over
_AVERAGED = 16  # covariances, drawn in proportion to their weights


def resolved_period(times: Array, periods: Sequence[float]) -> float | None:
    """The shortest that these dates span well, with several in each turn."""
    step, span = float(np.median(np.diff(np.sort(times)))), float(np.ptp(times))
    return next((one for one in sorted(periods) if 3 * step < one < span / 1.4), None)


@dataclass(frozen=True)
class _Kernel:
    is_smooth: bool
    range: float
    season: float
    slope: float
    period: float

    def __call__(self, times: Array) -> Array:
        """The times are in units of their span."""
        lags = abs(times[:, None] - times)
        found = np.exp(-lags / self.range) * (1 + self.is_smooth * lags / self.range)
        if self.season:
            found += self.season * np.exp(-2 * np.sin(np.pi * lags / self.period) ** 2)
        return np.asarray(found + self.slope * np.outer(times, times))


@dataclass(frozen=True, eq=False)
class Interpolation:
    weights: Array
    """A row for each wanted time."""
    covariance: Array
    """Of the errors."""
    whitener: Array
    """Its rows give a series' independent innovations, of variance 1 on average."""


class InTime:
    """From the `known` times to the `wanted`, about each series' own mean."""

    def __init__(self, known: Array, wanted: Array, periods: Sequence[float]) -> None:
        count, span = len(known), float(np.ptp(known))
        self._count, self._times = count, (np.append(known, wanted) - known.mean()) / span
        self._some: Indices = np.arange(count)
        if count > _RUN + _SPREAD:
            run = np.argsort(abs(known - np.median(wanted)), kind="stable")[:_RUN]
            self._some = np.union1d(run, np.linspace(0, count - 1, _SPREAD).astype(np.intp))
        step, period = np.median(np.diff(np.sort(known))) / span, resolved_period(known, periods)
        ranges = np.geomspace(max(float(step), 1e-4) / 2, 3, 9).tolist()
        seasons, turn = _SEASONS if period else (0.0,), (period or span) / span
        choices = itertools.product(
            (False, True), ranges, seasons, _SLOPES[: 1 + (count > 4)], [turn]
        )
        self._kernels = list(itertools.starmap(_Kernel, choices))
        contrasts = scipy.linalg.helmert(len(self._some))
        matrices = np.array([one(self._times[self._some]) for one in self._kernels])
        values, vectors = np.linalg.eigh(contrasts @ matrices @ contrasts.T)
        self._values = np.maximum(values, 0)[:, None] + _NUGGETS[:, None]
        self._axes = vectors.transpose(0, 2, 1) @ contrasts

    def _kriged(self, kernel: _Kernel, nugget: float) -> tuple[Array, Array]:
        """The weights of ordinary kriging, and the covariance of its errors."""
        n, matrix = self._count, kernel(self._times) + nugget * np.eye(len(self._times))
        right = np.column_stack([matrix[:n, n:], np.ones(n)])
        solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix[:n, :n]), right).T
        simple, level = solved[:-1], solved[-1]
        lacking = 1 - simple.sum(axis=1)
        errors = matrix[n:, n:] - simple @ matrix[:n, n:] + np.outer(lacking, lacking) / level.sum()
        return simple + np.outer(lacking, level / level.sum()), errors

    def fitted(self, series: Array, independent: float) -> Interpolation:
        """`series` has a row for each known time, and counts as so many `independent` columns."""
        series = series - series.mean(axis=0)
        moments = series @ series.T / series.shape[1]
        squares = (self._axes @ moments[np.ix_(self._some, self._some)] * self._axes).sum(axis=2)
        scales = np.maximum((squares[:, None] / self._values).mean(axis=2), 1e-200)
        freedom = independent * (len(self._some) - 1)
        logarithms = (
            -(independent * np.log(self._values).sum(axis=2) + freedom * np.log(scales)) / 2
        )
        posterior = np.cumsum(np.exp(logarithms - logarithms.max()))
        drawn = np.searchsorted(posterior, (np.arange(_AVERAGED) + 0.5) / _AVERAGED * posterior[-1])
        parts = []
        for place, count in zip(*np.unique(drawn, return_counts=True), strict=True):
            kernel, nugget = divmod(int(place), len(_NUGGETS))
            weights, errors = self._kriged(self._kernels[kernel], _NUGGETS[nugget])
            parts.append((count / _AVERAGED, weights, scales[kernel, nugget] * errors))
        mean = np.sum([share * weights for share, weights, _ in parts], axis=0)
        student = (
            scipy.special.stdtrit(max(freedom - 2, 2), 0.975) / Z95
        ) ** 2  # less a range and a nugget
        covariance = np.sum(
            [k * (student * own + (w - mean) @ moments @ (w - mean).T) for k, w, own in parts],
            axis=0,
        )
        kernel, nugget = divmod(int(logarithms.argmax()), len(_NUGGETS))
        whitener = np.zeros((len(self._some) - 1, self._count))
        whitener[:, self._some] = self._axes[kernel] / np.sqrt(
            self._values[kernel, nugget, :, None]
        )
        return Interpolation(mean, covariance, whitener / math.sqrt(scales[kernel, nugget]))
