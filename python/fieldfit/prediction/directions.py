"""A raster's gaps, filled along the ridges, fronts and edges around them.

The structure tensor of the kriged raster gives each cell a direction. A Markov field with those
directions fills the gaps again, and the mean moves part of the way to that, less far from the data.
"""

import math

import numpy as np
import scipy

from fieldfit._support.checks import Array, Mask
from fieldfit._support.executors import side_by_side
from fieldfit.models import Matern, Model
from fieldfit.sites import Design, Grid
from fieldfit.sites.gaps import distance_to_data
from fieldfit.sites.ground import Ground
from fieldfit.sites.tiling import Box, Tiling, sides_of, within
from fieldfit.solvers.gmrf.precision import Polynomial, moves_to_mean

# Lengths are in cells. All were set on real scenes, under copies of their own gaps.
_FINEST, _SLOPE, _WINDOW = 0.5, 6.0, 3.0  # gradients count between the first two blurs
_IN_GAPS, _OF_WHOLE = 0.1, 0.05  # the weights of filled cells, and of the scene's mean tensor
_POWER, _LONGEST = 0.65, 6.0  # from the ratio of the tensor's eigenvalues to that of the ranges
_STIFFNESS = 0.7  # the power of the gradients' energy by which the precision falls
_TENSIONS = 0.005, 2.0
_GAIN, _REACH = 0.6, 12.0  # beside the data, and the distance over which that falls by e
_MOST_GAPS, _BLOCK, _MARGIN = 2**16, 320, 32  # more are taken in blocks, which bounds the factors


def _blurred(array: Array, width: float) -> Array:
    widths = (0,) * (array.ndim - 2) + (width, width)
    return np.asarray(scipy.ndimage.gaussian_filter(array, widths, mode="nearest", truncate=2.5))


def _halved(array: Array) -> Array:
    array = np.pad(array, [(0, 0), *((0, size % 2) for size in array.shape[1:])])
    array = array[:, ::2] + array[:, 1::2]
    return np.asarray(array[..., ::2] + array[..., 1::2])


def _completed(values: Array) -> Array:
    if not (lacking := np.isnan(values)).any():
        return values
    return np.asarray(values[*scipy.ndimage.distance_transform_edt(lacking, None, False, True)])


def structure(values: Array, gaps: Mask, grid: Grid) -> Ground:
    """Find the directions along which a filled raster changes least. It has NaN on any barriers."""
    is_open, values = ~np.isnan(values), _completed(values)
    weights = (np.where(gaps, _IN_GAPS, 1) * is_open).astype(np.float32)
    slopes = np.array(np.gradient(_blurred(values / (values.std() or 1), _FINEST)), np.float32)
    down, across = slopes - _blurred(slopes, _SLOPE)
    sums = np.array([down * down, down * across, across * across, 0 * down + 1]) * weights
    whole = sums.mean(axis=(1, 2), keepdims=True)
    wide = _blurred(_halved(sums), 1.5 * _WINDOW).repeat(2, 1).repeat(2, 2) / 4
    sums = _blurred(sums, _WINDOW) + wide[:, : len(values), : values.shape[1]] / 2
    sums += _OF_WHOLE * whole
    a, b, c = sums[:3] / sums[3]
    mean, half = (a + c) / 2 + 1e-20, np.sqrt(((a - c) / 2) ** 2 + b * b) + 1e-21
    ratio = np.minimum(((mean + half) / np.maximum(mean - half, 1e-6 * mean)) ** _POWER, _LONGEST)
    even, odd = (ratio + 1 / ratio) / 2, (ratio - 1 / ratio) / 2 / half
    tensors = np.stack([even - odd * (a - c) / 2, -odd * b, even + odd * (a - c) / 2], -1)
    stiffness = (mean / mean.mean() + 0.01) ** -_STIFFNESS
    return Ground(grid, is_open, tensors.astype(float), stiffness.astype(float))


def near_gaps(data: Design, is_open: Mask | None) -> tuple[Design, Array]:
    """Give the gaps that directions can reach, and every cell's distance from the data."""
    cells = Grid(data.mask.shape)
    depths = distance_to_data(Design(cells, data.mask), cells)
    gaps = (depths > 0) & (depths < 3 * _REACH) & (True if is_open is None else is_open)
    return Design(data.sites, gaps), depths


def turned(kriged: Array, gaps: Mask, depths: Array, grid: Grid, model: Model) -> Array:
    """Give what following the directions adds to a kriged raster. It has NaN on any barriers."""
    term = model.leading
    like = Matern(min(term.smoothness, 1), 1, term.known("range") / term.known("ratio") ** 0.5, 0)
    side = math.sqrt(math.prod(grid.spacing))
    factors = Polynomial.of(like.shapes()[0][0], (side, side)).factors
    tension = float(np.clip(factors[1] / (factors[0] + 1e-300), *_TENSIONS))
    ground, moves = structure(kriged, gaps, grid), np.zeros(gaps.shape)
    is_large = np.count_nonzero(gaps) > _MOST_GAPS
    tiling = Tiling.of_side(grid.shape, _BLOCK) if is_large else Tiling.whole(grid.shape)

    def move(core: Box) -> None:
        if gaps[core].any():
            box = tiling.grown(core, _MARGIN)
            own, found = gaps[box], np.zeros(sides_of(box))
            found[own] = moves_to_mean(ground.part(box), tension, own, np.nan_to_num(kriged[box]))
            moves[core] = found[within(core, box)]

    side_by_side(move, tiling.cores)
    moves[gaps] *= _GAIN * np.exp(-depths[gaps] / _REACH)
    return moves
