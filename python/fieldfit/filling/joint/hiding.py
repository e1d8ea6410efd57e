"""Folds of a stack: observed values hidden under its own gaps."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy

from fieldfit._support.checks import Indices, Mask
from fieldfit.filling.joint.cube import Cube
from fieldfit.sites import Grid

ENOUGH_HIDDEN = 1500  # for errors to 2%
_MOST_FOLDS, _TURNS = 6, 3
_SAME_GAPS = 0.6  # their correlation; clouds that only happen to overlap have less
_SHIFTS = 3  # each for a part of the scene, since one alone may lay stripes just beside stripes
_AS_TARGETS = 0.2  # of the sites


def _turns(gaps: Mask) -> Indices:
    """For each layer, the fold in which it hides values.

    Hiding them in all at once would make the stack far emptier than it is. So layers take turns,
    and only those whose gaps lie at much the same sites hide together.
    """
    counts = gaps.sum(axis=1)
    centred = gaps - gaps.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    sets = scipy.sparse.csgraph.connected_components(centred @ centred.T > _SAME_GAPS, False)[1]
    holed = np.flatnonzero(np.bincount(sets, counts))
    turns = np.full(sets.max() + 1, -1)
    turns[holed] = np.arange(len(holed)) % _TURNS
    return np.asarray(turns[sets])


def _raster_shape(cube: Cube) -> tuple[int, ...] | None:
    shape = cube.sites.shape if isinstance(cube.sites, Grid) else cube.labels.raster_shape
    return shape if shape and math.prod(shape) == cube.sites.size else None


def _shifted(cube: Cube, rng: np.random.Generator) -> Indices:
    """For each site, that which a random shift around the domain's edges brings to it."""
    if shape := _raster_shape(cube):
        shift = [rng.integers(size // 8, size - size // 8) for size in shape]
        return np.roll(np.arange(cube.sites.size).reshape(shape), shift, range(len(shape))).ravel()
    coords = cube.sites.coords
    ranks = scipy.stats.rankdata(coords, axis=0) / len(coords)  # clusters then spread evenly
    moved = (ranks + rng.uniform(1 / 8, 7 / 8, coords.shape[1])) % 1
    return np.asarray(scipy.spatial.KDTree(ranks).query(moved)[1])


def _are_clumped(cube: Cube, gaps: Mask) -> bool:
    """Whether the nearest neighbour of a gap is a gap far more often than by chance."""
    if _raster_shape(cube):
        return True
    coords = cube.sites.coords
    nearest = scipy.spatial.KDTree(coords).query(coords, [min(2, len(coords))])[1][:, 0]
    centred = gaps - gaps.mean(axis=1, keepdims=True)
    return bool((centred * centred[:, nearest]).sum() > 0.5 * (centred**2).sum())


def _hide(cube: Cube, gaps: Mask, rng: np.random.Generator) -> Mask:
    """All gaps are moved alike, so what the layers lack together is hidden together."""
    size, observed = cube.sites.size, cube.observed
    hidden, along = np.zeros_like(observed), np.argsort(cube.sites.coords[:, 0], kind="stable")
    parts = np.argsort(along) * _SHIFTS // size
    for _ in range(50 if gaps.any() else 0):
        sources = np.choose(parts, [_shifted(cube, rng) for _ in range(_SHIFTS)])
        hidden |= gaps[:, sources] & observed
        if hidden.sum() >= min(ENOUGH_HIDDEN, observed[gaps.any(axis=1)].sum() / 10):
            break
    # Each layer keeps most of its data. Of clumps a band stays hidden, so that they stay whole.
    order, share = rng.permutation(size), 0.25
    if _are_clumped(cube, gaps):
        order, share = np.roll(along, rng.integers(size)), 0.5
    most = observed.sum(axis=1, keepdims=True) * share
    hidden[:, order] &= np.cumsum(hidden[:, order], axis=1) <= most
    return hidden


def folds_of(cube: Cube, rng: np.random.Generator) -> Iterator[Cube]:
    """Up to six, each of which wants its hidden values.

    If the task lies at other sites than the data's, no layer is observed there. Some sites
    then stand for those: they are hidden in all layers, and only they are wanted.
    """
    elsewhere = not cube.wanted.any()
    gaps = cube.wanted
    if elsewhere:  # a layer lacks the region around each site that only others have
        coords = cube.sites.coords
        nearest = scipy.spatial.KDTree(coords[cube.needed]).query(coords)[1]
        gaps = ~cube.observed[:, cube.needed][:, nearest]
    gaps = gaps & cube.observed.any(axis=1, keepdims=True)
    turns = _turns(gaps)
    # The turn with the most gaps comes first, since a single layer may hold nearly all of them.
    order = np.argsort(-np.bincount(turns + 1, gaps.sum(axis=1))[1:], kind="stable").tolist()
    for turn in itertools.islice(itertools.cycle(order or [-1]), _MOST_FOLDS):
        hidden = wanted = _hide(cube, gaps & (turns == turn)[:, None], rng)
        if elsewhere or not hidden.any():
            wanted = cube.observed & (rng.random(cube.sites.size) < _AS_TARGETS)
        yield cube.hiding(hidden | wanted, wanted)
