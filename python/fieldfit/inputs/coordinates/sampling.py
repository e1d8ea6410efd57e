"""The values of a raster or a table at other places."""

import itertools
from typing import Any

import numpy as np
import scipy

from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.inputs.coordinates.frames import Frame
from fieldfit.inputs.coordinates.placement import Placement
from fieldfit.inputs.coordinates.places import Coordinate, Places

_SAME_PLACE = 1e-5  # of the sites' extent: what printing a coordinate may have rounded away


def _between(axis: Array, wanted: Array) -> tuple[Indices, Indices, Array, Mask]:
    """The cells on either side, the share of the second, and whether a cell covers the place."""
    order = np.argsort(axis)
    rising = axis[order]
    if len(axis) == 1:
        first = np.zeros(wanted.shape, np.intp)
        return first, first, np.zeros(wanted.shape), np.isclose(wanted, axis[0])
    position = np.interp(np.nan_to_num(wanted), rising, np.arange(len(axis)))
    nearest = np.rint(position)
    position = np.where(abs(position - nearest) < 0.01, nearest, position)  # the same cell, rounded
    below = np.minimum(position.astype(np.intp), len(axis) - 2)
    low, high = (
        rising[0] - 0.501 * (rising[1] - rising[0]),
        rising[-1] + 0.501 * (rising[-1] - rising[-2]),
    )
    return order[below], order[below + 1], position - below, (wanted >= low) & (wanted <= high)


def _interpolate(values: Array, own: Places, places: Places, nearest: bool) -> tuple[Array, Mask]:
    """Linearly along each axis, from the cells that have values."""
    frame = Frame.choose(own, stretched=False) if own.reference is None else None
    if frame:
        axes, wanted = frame.convert(own), frame.convert(places)
    else:
        assert own.reference
        axes, wanted = list(own.pair_in(own.reference)), list(places.pair_in(own.reference))
        if own.reference.geographic:
            middle, turn = (axes[0].min() + axes[0].max()) / 2, 360 / own.reference.degrees
            wanted[0] = (wanted[0] - middle + turn / 2) % turn + middle - turn / 2
    order = [int(np.argmax(axis.shape)) for axis in axes]
    table = np.moveaxis(values, order, range(len(order))).reshape([axis.size for axis in axes])
    sides = [_between(axis.ravel(), one) for axis, one in zip(axes, wanted, strict=True)]
    covered = np.ones(places.shape, bool)
    for *_, inside in sides:
        covered &= inside
    closest = table[tuple(np.where(share > 0.5, b, a) for a, b, share, _ in sides)]
    result = np.where(covered, closest, np.nan)
    if nearest:
        return result, covered
    total, weights = np.zeros((2, *places.shape))
    for corner in itertools.product((0, 1), repeat=len(sides)):
        value = table[
            tuple(side[1] if k else side[0] for side, k in zip(sides, corner, strict=True))
        ]
        weight: Any = ~np.isnan(value)
        for (*_, share, _), k in zip(sides, corner, strict=True):
            weight = weight * (share if k else 1 - share)
        total, weights = total + weight * np.nan_to_num(value), weights + weight
    return np.where(np.isnan(result), np.nan, total / np.maximum(weights, 1e-300)), covered


def _look_up(values: Array, own: Places, places: Places, cells: bool) -> tuple[Array, Mask]:
    """From the nearest of a curved raster's `cells`, or from the row at the very same place."""
    frame = Frame.choose(own, stretched=len(own.coordinates) == 3)
    known, wanted = (
        np.column_stack([np.broadcast_to(one, given.shape).ravel() for one in frame.convert(given)])
        for given in (own, places)
    )
    usable, asked = np.isfinite(known).all(axis=1), np.isfinite(wanted).all(axis=1)
    tree = scipy.spatial.KDTree(known[usable])
    reach = _SAME_PLACE * np.ptp(known[usable], axis=0).max() + 1e-300
    if cells:  # the diagonal neighbours are among the eight nearest
        reach = 0.55 * np.max(
            tree.query(known[usable][:: 1 + tree.n // 2000], min(8, tree.n))[0][..., -1]
        )
    distances, nearest = tree.query(wanted[asked])
    result, covered = np.full(len(wanted), np.nan), np.zeros(len(wanted), bool)
    covered[asked] = distances <= reach
    result[asked] = np.where(covered[asked], values.ravel()[usable][nearest], np.nan)
    return result.reshape(places.shape), covered.reshape(places.shape)


def sample(values: Array, own: Places, at: Placement, nearest: bool) -> tuple[Array, Mask]:
    """`values` at `own` places, on the sites of `at`; and where they reach those."""
    places = at.places
    if at.frame.reference and places.reference and not places.reference.crs:
        pair = places.pair_in(at.frame.reference)  # targets with no CRS are in the data's
        given = [
            Coordinate(one.name, column)
            for one, column in zip(places.coordinates, pair, strict=False)
        ]
        places = Places(places.shape, (*given, *places.coordinates[2:]), at.frame.reference)
    if len(own.coordinates) == 2:  # the same at every time or depth
        places = Places(places.shape, places.coordinates[:2], places.reference)
    sizes = [one.values.size for one in own.coordinates]
    if len(sizes) < 3 and np.prod(sizes) == values.size and min(sizes) > 1:
        result, covered = _interpolate(values, own, places, nearest)
    else:
        result, covered = _look_up(values, own, places, sum(size > 1 for size in own.shape) > 1)
    return at.to_sites(result), np.asarray(at.to_sites(covered.astype(float)) != 0)
