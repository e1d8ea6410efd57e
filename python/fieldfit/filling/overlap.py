"""How far around its tile a window must reach, for a layer that is filled from its own values."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit.filling.layer import Layer
from fieldfit.fitting.far_field import FarField
from fieldfit.models import Model
from fieldfit.prediction.distributions import Distribution
from fieldfit.sites import Design, Grid
from fieldfit.sites.gaps import distance_to_data
from fieldfit.sites.tiling import Box, Tiling, within

# These overlaps keep a tiled fill within 5% of a standard deviation of the whole scene's.
_SCREENING_CELLS, _CELLS_PER_NU = 12, 4  # how far exact data screen off those behind them
_SMOOTHING_LENGTHS = 8  # over each, the weights of noisy data fall by a constant factor
_GAP_DEPTHS = 5  # a cell in a gap depends on the rim for so many times its distance from it
_DEPTHS_PER_NU = 2  # more, since thin rims of a smooth field screen less
_LEAST_NODES = 2  # of the thinned copy, from the data to where its variance holds


def _reaches(model: Model, grid: Grid, noise: float) -> tuple[float, float]:
    """Find how far kriging weights reach into data with no gaps, and how far the correlation does.

    Weights fall by a constant factor over the distance within which the field varies as much as
    the mean of the noise.
    """
    spacing = grid.spacing / model.axis_factors(grid.dimension)
    step = max(spacing) * model.known("ratio")
    distances = step * np.geomspace(1, 1e6, 400)
    correlation = model.envelope(distances)
    cells = distances**grid.dimension / math.prod(spacing) / model.known("ratio")
    resolved = model.known("variance") * (1 - correlation) * cells >= model.known("nugget") + noise
    smoothing = distances[np.argmax(resolved | (correlation < 0.3))]
    screening = (_SCREENING_CELLS + _CELLS_PER_NU * model.smoothness) * step
    for term in model.terms if not model.is_simple else ():  # one is the others' noise
        if not term.is_simple or term is not min(model.terms, key=lambda k: k.known("range")):
            smoothing = max(smoothing, term.known("range") / 2)
    return (
        screening + _SMOOTHING_LENGTHS * smoothing,
        distances[np.argmax(correlation < 1e-3)] or step,
    )


def _known_noise(layer: Layer, model: Model) -> float:
    """Give the mean of the known noise, on the model's scale."""
    if layer.noise is None or not layer.seen.any():
        return 0.0
    return float(model.treatment.noise(layer.values[layer.seen], layer.noise[layer.seen]).mean())


def _to_unread(grid: Grid, box: Box, tile: Box, stretch: float) -> Array:
    """Give the distance from each of the tile's cells to the nearest outside the window."""
    steps, distances = np.divide(grid.spacing, [1, 1, stretch][: grid.dimension]), []
    for read, own, size, step in zip(box, tile, grid.shape, steps, strict=True):
        cells = np.arange(own.start, own.stop)
        before = read.start - 1 if read.start else -np.inf
        after = read.stop if read.stop < size else np.inf
        distances.append(np.minimum(cells - before, after - cells) * step)
    return np.asarray(functools.reduce(np.minimum, np.ix_(*distances)))


def _margins(reaches: Array, scale: Array) -> Indices:
    """Count the cells by which the reaches of a tile's cells pass each end of each axis."""
    found = []
    for axis, size in enumerate(reaches.shape):
        longest = scale[axis] * reaches.max(axis=tuple(set(range(reaches.ndim)) - {axis}))
        found.append([(cells - np.arange(size)).max() for cells in (longest, longest[::-1])])
    return np.ceil(np.minimum(found, 2**30)).astype(np.intp)


def window_for(
    read: Callable[[Box], Layer], tiling: Tiling, tile: int, grid: Grid, model: Model, memory: float
) -> tuple[Layer, Box, Array | None]:
    """Read a tile's window. A tile in a gap needs the gap's rim, for several times its depth in it.

    `memory` is the longest lag of the trend's covariates. With the window come the tile's place in
    it and, if it lacks data that the tile depends on, the distances of the tile's cells from data.
    """
    own, scale = tiling.filled(tile), model.axis_factors(grid.dimension) / grid.spacing
    per_depth, is_known = (
        (_GAP_DEPTHS + _DEPTHS_PER_NU * model.smoothness) * model.known("ratio"),
        False,
    )
    margins = _margins(np.full([1] * grid.dimension, _reaches(model, grid, 0.0)[0]), scale)
    while True:
        box = tiling.grown(own, np.minimum(margins, tiling.reach))
        layer, inside = read(box), within(own, box)
        if not is_known:  # a wider window could still bring nearer data, though none within `least`
            data = Design(layer.grid, layer.seen)
            depths = distance_to_data(data, layer.grid, model.known("stretch"))[inside]
            gaps = layer.gaps.design.mask[inside]
            least = np.minimum(depths, _to_unread(grid, box, own, model.known("stretch")))
            is_known = bool((least == depths).all())
        base, farthest = _reaches(model, grid, _known_noise(layer, model))
        base += _SMOOTHING_LENGTHS * memory
        needed, surely = (
            _margins(base + np.minimum(per_depth * np.where(gaps, one, 0), farthest), scale)
            for one in (depths, least)
        )
        needed = np.maximum(needed, margins)
        if box == tiling.grown(own, np.minimum(needed, tiling.reach)):
            return layer, inside, None if box == tiling.grown(own, needed) else depths
        margins = np.minimum(needed, np.maximum(2 * margins, surely))


def with_far_data(
    own: Distribution, far: FarField, grid: Grid, depths: Array, reach: int
) -> Distribution:
    """Lower the errors deep in a gap to the far field's, since each knows only part of the data."""
    if own.spread is None:
        return own
    model = far.model
    start = max(reach / _GAP_DEPTHS * min(grid.spacing), _LEAST_NODES * max(far.grid.spacing))
    other = np.sqrt(far.variance(grid) + model.known("nugget")) * model.treatment.widening(
        own.local
    )
    share = np.clip(depths / start - 1, 0, 1)
    return dataclasses.replace(own, spread=own.spread + share * np.minimum(other - own.spread, 0))
