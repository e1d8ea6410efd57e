"""A variance that changes over the scene.

Under the model, the data's innovations are independent with variance 1. Their squares are averaged
in Gaussian windows whose widths double from level to level, and each level is shrunk towards the
next wider one. In a gap the narrow windows are empty, so the width grows with the distance from the
data. A level counts only if it predicts squares that it has not seen.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from fieldfit._support.checks import Array, Indices
from fieldfit.inputs import Observations
from fieldfit.prediction.rhythm import Rhythm
from fieldfit.sites import Design, Grid
from fieldfit.solvers import System
from fieldfit.solvers.terms import gls_contrast

_CELL, _WIDTH = 2.0, 1.25  # in spacings of the sites; and of a window, in cells of its level
_MOST_CELLS_PER_SITE, _MOST_CELLS = 4, 2**20
_SHRINKAGES = np.array([1.0, 4, 16, 64, 256])  # as many values as the wider level counts for
_CLEAR_GAIN = 4.0  # of log-likelihood, which chance gives a level about once in a hundred
_MOST_SCORED = 10_000
# Error bars follow the local variance to a power from 0.7. A rhythm holds all through a gap, as
# roughness does not, so even that power must follow it fully.
_FULLY = 1 / 0.7
_FLOOR = 1e-3  # of the mean square, which keeps error bars open in a flat region


def innovations(data: Observations, system: System) -> Array:
    """What each value adds to those before it, in its own standard deviations."""
    white = system.whiten(data.vectors())
    return np.asarray(gls_contrast(white @ white.T) @ white)


def _windows(array: Array) -> Array:
    """Sums with weight 1 at the centre, over all axes but the first."""
    weights = np.exp(-0.5 * (np.arange(-4, 5) / _WIDTH) ** 2)
    for axis in range(1, array.ndim):
        array = scipy.ndimage.correlate1d(array, weights, axis, mode="constant")
    return array


def _halved(array: Array) -> Array:
    for axis in range(1, array.ndim):
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], 2), axis)
    return array


def _doubled(array: Array, shape: tuple[int, ...]) -> Array:
    """Linearly, between the centres of the cells."""
    for axis, size in enumerate(shape):
        own = np.minimum(np.arange(size) // 2, array.shape[axis] - 1)
        other = np.clip(own + 2 * (np.arange(size) % 2) - 1, 0, array.shape[axis] - 1)
        array = 0.75 * array.take(own, axis) + 0.25 * array.take(other, axis)
    return array


def _likelihood(squares: Array, variances: Array) -> Array:
    return np.asarray(-0.5 * (np.log(variances) + squares / variances).sum(axis=-1))


class LocalVariance:
    """From squared innovations at places that lie about `spacing` apart.

    In a series it is first given a rhythm, over any of these `periods` that the squares show.
    """

    def __init__(
        self, places: Array, squares: Array, spacing: float, periods: Sequence[float] = ()
    ) -> None:
        self._rhythm = Rhythm.of(places[:, 0], squares, spacing, periods)
        rhythm = self._rhythm.at(places[:, 0])
        squares, self._level = squares / rhythm, float(np.mean(rhythm) / np.mean(rhythm**_FULLY))
        self._origin, extent = places.min(axis=0), np.ptp(places, axis=0)
        self._cell = _CELL * spacing
        while np.prod(extent // self._cell + 1) > min(
            _MOST_CELLS, _MOST_CELLS_PER_SITE * len(places)
        ):
            self._cell *= 1.25
        self._origin = self._origin - spacing / 2
        cells = ((places - self._origin) / self._cell).astype(np.intp).T
        self.overall = max(float(squares.mean()), 1e-12)
        self._logarithms = np.log(self._estimate(cells, squares + _FLOOR * self.overall))

    def _estimate(self, cells: Indices, squares: Array) -> Array:
        shape = tuple(cells.max(axis=1) + 1)
        flat = np.ravel_multi_index(tuple(cells), shape)
        sums = [np.bincount(flat, one, math.prod(shape)) for one in (squares, None)]
        levels = [np.array(sums, float).reshape(2, *shape)]
        while max(levels[-1].shape[1:]) > 3:
            levels.append(_halved(levels[-1]))
        some = np.random.default_rng(0).choice(len(squares), min(len(squares), _MOST_SCORED), False)
        cells, squares = cells[:, some], squares[some]
        unseen = np.full(len(some), self.overall)  # each one's variance, from the others
        estimate = np.full([1] * len(shape), self.overall)
        for depth in reversed(range(len(levels))):
            total, count = _windows(levels[depth])
            estimate, at = _doubled(estimate, total.shape), tuple(cells >> depth)
            prior = _SHRINKAGES[:, None]
            tried = (np.maximum(total[at] - squares, 0) + prior * unseen) / (count[at] - 1 + prior)
            gains = _likelihood(squares, tried) - _likelihood(squares, unseen)
            if gains[best := int(gains.argmax())] > _CLEAR_GAIN:
                unseen, weight = tried[best], _SHRINKAGES[best]
                estimate = (total + weight * estimate) / (count + weight)
        return estimate

    def at(self, places: Array) -> Array:
        """Beyond the data it fades to their mean."""
        cells, shape = (places - self._origin) / self._cell - 0.5, np.array(self._logarithms.shape)
        inside = np.clip(cells, 0, shape - 1)
        found = scipy.ndimage.map_coordinates(self._logarithms, inside.T, order=1, mode="nearest")
        return self._faded(found, ((cells - inside) ** 2).sum(axis=1), places[:, 0])

    def on(self, grid: Grid) -> Array:
        """The same at every cell, one axis at a time."""
        found, outside = self._logarithms, []
        for axis, (places, size) in enumerate(zip(grid.axes, found.shape, strict=True)):
            cells = (places - self._origin[axis]) / self._cell - 0.5
            inside = np.clip(cells, 0, size - 1)
            below = inside.astype(np.intp)
            share = (inside - below).reshape(-1, *[1] * (found.ndim - 1 - axis))
            found = (1 - share) * found.take(below, axis) + share * found.take(
                np.minimum(below + 1, size - 1), axis
            )
            outside.append((cells - inside) ** 2)
        return self._faded(found, sum(np.ix_(*outside), np.zeros(())), grid.axes[0])

    def _faded(self, logarithms: Array, squared_distances: Array, times: Array) -> Array:
        kept = np.exp(-squared_distances / (2 + max(self._logarithms.shape) / 8) ** 2)
        rhythm = self._level * self._rhythm.at(times) ** _FULLY
        return np.asarray((kept * np.exp(logarithms) + (1 - kept) * self.overall) * rhythm)


def estimate_local_variance(data: Observations, system: System) -> LocalVariance:
    own = data.design.squeezed(system.model.known("stretch"))
    periods = system.model.treatment.periods if own.dimension == 1 else ()
    return LocalVariance(own.coords, innovations(data, system) ** 2, own.spacing, periods)


def local_variance(
    data: Observations, system: System, targets: Design, known: LocalVariance | None = None
) -> Array:
    """As a multiple of the model's. It is estimated from the data, unless it is `known`."""
    found = known or estimate_local_variance(data, system)
    targets = targets.squeezed(system.model.known("stretch"))
    return (
        found.on(targets.sites)[targets.mask]
        if isinstance(targets.sites, Grid)
        else found.at(targets.coords)
    )
