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
from fieldfit.observations import Observations
from fieldfit.prediction.rhythm import Rhythm
from fieldfit.sites import Design, Grid
from fieldfit.solvers import System
from fieldfit.solvers.terms import gls_contrast

_CELL, _WIDTH = 2.0, 1.25  # in spacings of the sites; and of a window, in cells of its level
_MOST_CELLS_PER_SITE, _MOST_CELLS = 4, 2**20
# As many values as the wider level counts for.
_SHRINKAGES = np.array([1, 4, 16, 64, 256], np.float32)
_CLEAR_GAIN = 4.0  # of log-likelihood, which chance gives a level about once in a hundred
_MOST_SCORED, _BATCH = 10_000, 2**21
# Error bars follow the local variance to a power from 0.7. A rhythm holds all through a gap, as
# roughness does not, so even that power must follow it fully.
_FULLY = 1 / 0.7
_FLOOR = 1e-3  # of the mean square, which keeps error bars open in a flat region


def innovations(data: Observations, system: System) -> Array:
    """Give the standardised innovations: what each value adds to those before it."""
    if system.solver.name == "sparse":  # any other whitens by its scout as it is
        system = system.solver.scout(system.model).at(system.model)
    white = system.whiten(data.vectors())
    return np.asarray(gls_contrast(white @ white.T) @ white)


def _windows(array: Array) -> Array:
    """Sum in Gaussian windows with weight 1 at the centre, over all axes but the first."""
    weights = np.exp(-0.5 * (np.arange(-4, 5) / _WIDTH) ** 2)
    for axis in range(1, array.ndim):
        array = scipy.ndimage.correlate1d(array, weights, axis, mode="constant")
    return array


def _halved(array: Array) -> Array:
    for axis in range(1, array.ndim):
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], 2), axis)
    return array


def _doubled(array: Array, shape: tuple[int, ...]) -> Array:
    """Double the resolution, by linear interpolation between the centres of the cells."""
    for axis, size in enumerate(shape):
        own = np.minimum(np.arange(size) // 2, array.shape[axis] - 1)
        other = np.clip(own + 2 * (np.arange(size) % 2) - 1, 0, array.shape[axis] - 1)
        array = 0.75 * array.take(own, axis) + 0.25 * array.take(other, axis)
    return array


def _gains(squares: Array, variances: Array, before: Array) -> Array:
    """Give the gain in log-likelihood of each row of variances."""
    changes = np.log(variances / before) + squares * (1 / variances - 1 / before)
    return np.asarray(-0.5 * changes.sum(axis=-1, dtype=float))


def _estimate(cells: Indices, sites: Indices, squares: Array, overall: float) -> Array:
    """Estimate the finest level, relative to `overall`. Single precision is ample for scores."""
    shape = tuple(cells.max(axis=1) + 1)
    sums, flat = np.zeros((2, math.prod(shape))), np.ravel_multi_index(tuple(cells), shape)
    for start in range(0, len(sites), _BATCH):
        at = flat[sites[start : start + _BATCH]]
        sums += [
            np.bincount(at, one, sums.shape[1]) for one in (squares[start : start + _BATCH], None)
        ]
    sums[0] = sums[0] / overall + _FLOOR * sums[1]
    levels = [sums.reshape(2, *shape)]
    while max(levels[-1].shape[1:]) > 3:
        levels.append(_halved(levels[-1]))
    if len(squares) > _MOST_SCORED:
        some = np.sort(np.random.default_rng(0).choice(len(squares), _MOST_SCORED, False))
        sites, squares = sites[some], squares[some]
    cells, squares = cells.take(sites, 1), squares.astype(float) / overall + _FLOOR
    own = squares.astype(np.float32)
    unseen = np.ones_like(own)  # each one's variance, from the others
    estimate: Array = np.ones([1] * len(shape))
    for depth in reversed(range(len(levels))):
        total, count = _windows(levels[depth])
        estimate = _doubled(estimate, total.shape)
        at = np.ravel_multi_index(tuple(cells >> depth), total.shape)
        rest = np.maximum(total.take(at) - squares, 0).astype(np.float32)
        prior = _SHRINKAGES[:, None]
        tried = (rest + prior * unseen) / ((count.take(at) - 1).astype(np.float32) + prior)
        gains = _gains(own, tried, unseen)
        if gains[best := int(gains.argmax())] > _CLEAR_GAIN:
            unseen, weight = tried[best], _SHRINKAGES[best]
            estimate = (total + weight * estimate) / (count + weight)
    return estimate


class LocalVariance:
    """A variance estimated from squared innovations at places about `spacing` apart.

    In a series it is first given a rhythm, over any of these `periods` that the squares show.
    If several squares share a place, or some places have none, `sites` says which each lies at.
    """

    def __init__(
        self,
        places: Array,
        squares: Array,
        spacing: float,
        periods: Sequence[float] = (),
        sites: Indices | None = None,
    ) -> None:
        places = np.asfortranarray(places)  # by axis, which is many times quicker
        self._rhythm, self._level = Rhythm(), 1.0
        if sites is None:
            sites = np.arange(len(places))
        else:
            is_used = np.zeros(len(places), bool)
            is_used[sites] = True
            places = places.T.compress(is_used, 1).T
            sites = (np.cumsum(is_used, dtype=sites.dtype) - 1)[sites]
        if periods:
            self._rhythm = Rhythm.of(times := places[sites, 0], squares, spacing, periods)
            rhythm = self._rhythm.at(times)
            squares = squares / rhythm
            self._level = float(np.mean(rhythm) / np.mean(rhythm**_FULLY))
        self._origin, extent = places.min(axis=0), np.ptp(places, axis=0)
        self._cell, most = _CELL * spacing, min(_MOST_CELLS, _MOST_CELLS_PER_SITE * len(squares))
        while np.prod(extent // self._cell + 1) > most:
            self._cell *= 1.25
        self._origin = self._origin - spacing / 2
        cells = ((places - self._origin) / self._cell).astype(np.intp).T
        self.overall = max(float(squares.mean(dtype=float)), 1e-12)
        self._logarithms = np.log(self.overall * _estimate(cells, sites, squares, self.overall))

    def at(self, places: Array) -> Array:
        """Interpolate the variance at some places. Beyond the data it fades to their mean."""
        places = np.asfortranarray(places)
        cells, shape = (places - self._origin) / self._cell - 0.5, np.array(self._logarithms.shape)
        inside = np.clip(cells, 0, shape - 1)
        found = scipy.ndimage.map_coordinates(self._logarithms, inside.T, order=1, mode="nearest")
        return self._faded(found, ((cells - inside) ** 2).sum(axis=1), places[:, 0])

    def on(self, grid: Grid) -> Array:
        """Interpolate the variance at every cell of a grid, one axis at a time."""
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
    """Give the local variance relative to the model's. It is estimated unless it is `known`."""
    found = known or estimate_local_variance(data, system)
    targets = targets.squeezed(system.model.known("stretch"))
    return (
        found.on(targets.sites)[targets.mask]
        if isinstance(targets.sites, Grid)
        else found.at(targets.coords)
    )
