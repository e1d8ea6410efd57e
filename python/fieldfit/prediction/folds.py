"""Which observations to hide, so that predicting them is as hard as the real task."""

import numpy as np
import scipy

from fieldfit._support.checks import Array, Indices, Mask, one_of, whole
from fieldfit.errors import InputError
from fieldfit.inputs import Observations
from fieldfit.sites import Design, Grid
from fieldfit.sites.domain import even_sample

SCHEMES = {
    "gaps": "under shifted copies of the gaps",
    "blocks": "in blocks as far from the rest as the targets are",
    "random": "at random",
}
# Even sites lie 0.7 to 1.1 times as far from a map's cells as from each other, and clustered ones
# many times as far.
_CLUSTERED = 1.6
_MOST_QUERIES = 3000  # distances, enough for their quantiles
_LEVELS = np.linspace(0.05, 0.95, 19)


def _shifted_gaps(observed: Mask, gaps: Mask, rng: np.random.Generator) -> Mask:
    """Observed cells under moved copies of the gaps: enough to score, and at most a third."""
    hidden, n = np.zeros_like(observed), np.count_nonzero(observed)
    axes = tuple(range(gaps.ndim))
    for _ in range(200):
        hidden |= np.roll(gaps, [rng.integers(size) for size in gaps.shape], axes) & observed
        if np.count_nonzero(hidden) >= min(n / 10, 5000):
            break
    if np.count_nonzero(hidden) > n / 3:  # keep a band of them, so that their shapes stay whole
        axis = int(np.argmax(gaps.shape))
        lines = np.moveaxis(hidden, axis, 0)
        order = np.roll(np.arange(len(lines)), rng.integers(len(lines)))
        lines[order[np.cumsum(lines.reshape(len(lines), -1).sum(axis=1)[order]) > n / 3]] = False
    return hidden


def _distances(known: Array, places: Array) -> Array:
    tree = scipy.spatial.KDTree(known, balanced_tree=False, compact_nodes=False)
    return np.asarray(tree.query(places[:: 1 + len(places) // _MOST_QUERIES])[0])


def _hidden_distances(coords: Array, labels: Indices) -> Array:
    """From hidden sites to the rest. On many sites two folds tell as much as all."""
    folds = np.unique(labels)[: 2 if len(coords) > 10 * _MOST_QUERIES else None]
    return np.concatenate([_distances(coords[labels != k], coords[labels == k]) for k in folds])


def _block_labels(coords: Array, side: float, count: int, rng: np.random.Generator) -> Indices:
    cells = np.floor((coords - coords.min(axis=0)) / side + rng.random(coords.shape[1]))
    blocks = np.unique(cells @ rng.random(coords.shape[1]), return_inverse=True)[1]
    return np.asarray((rng.permutation(blocks.max() + 1) % count)[blocks])


def _blocks(coords: Array, wanted: Array, count: int, rng: np.random.Generator) -> Indices | None:
    """Folds of square blocks, of the size at which hidden sites lie as far from the rest as the
    targets do from all.
    """
    goal, extent = np.quantile(wanted, _LEVELS), float(np.ptp(coords, axis=0).max())
    best, least = None, np.inf
    longest = min(16 * goal[-1], extent / 2)
    for side in (
        np.geomspace(min(max(goal[9], longest / 100), longest), longest, 16) if longest else ()
    ):
        labels = _block_labels(coords, side, count, rng)
        if np.bincount(labels).max() > 0.6 * len(
            coords
        ):  # too little would be left to predict from
            continue
        misfit = abs(np.quantile(_hidden_distances(coords, labels), _LEVELS) - goal).mean()
        best, least = (labels, misfit) if misfit < least else (best, least)
    return best


def _point_labels(
    design: Design, scheme: str, count: int, rng: np.random.Generator, targets: Design | None
) -> tuple[str, Indices]:
    labels = rng.permutation(design.n) % count
    has_choice = design.dimension <= 3 and design.diameter > 0 and count < design.n
    is_even = isinstance(design.sites, Grid) and targets is None
    if scheme == "random" or (scheme == "auto" and (is_even or not has_choice)):
        return "random", labels
    coords = design.coords
    if targets and targets.n:
        places = targets.coords
    else:
        places = even_sample(design) if design.dimension <= 3 else coords[:0]
    wanted = _distances(coords, places) if len(places) else np.zeros(1)
    if scheme == "auto" and np.median(wanted) <= _CLUSTERED * np.median(
        _hidden_distances(coords, labels)
    ):
        return "random", labels
    if (blocks := _blocks(coords, wanted, count, rng)) is not None:
        return "blocks", blocks
    if scheme == "blocks":
        raise InputError('these sites cannot be cut into blocks; use scheme="random"')
    return "random", labels


def make_folds(
    observations: Observations,
    scheme: str,
    count: int,
    rng: np.random.Generator,
    gaps: Mask | None = None,
    targets: Design | None = None,
    stretch: float = 1.0,
) -> tuple[str, list[Mask]]:
    """The scheme used, and the cells that each fold hides.

    `gaps` are those of a grid, by default all its missing cells. `targets` are where scattered data
    will be predicted, by default all the region that they surround.
    """
    observed, sites = observations.source.mask, observations.source.sites
    gaps = ~observed if gaps is None else gaps
    shape = sites.shape if isinstance(sites, Grid) else observations.labels.raster_shape
    whole("folds", count, 2)
    if observations.n < len(observations.trend.coefficients) + 3:
        raise InputError(f"{observations.n} values are too few to cross-validate")
    if one_of("scheme", scheme, ("auto", *SCHEMES)) in ("auto", "gaps") and shape and gaps.any():
        seen, holes = observed.reshape(shape), gaps.reshape(shape)
        folds = [_shifted_gaps(seen, holes, rng).reshape(sites.shape) for _ in range(count)]
        if folds := [fold for fold in folds if fold.any()]:
            return "gaps", folds
    if scheme == "gaps":
        raise InputError('shifted gaps need a grid that has gaps; use scheme="random"')
    design = observations.source.squeezed(stretch)
    labels = np.full(observed.shape, -1)
    scheme, labels[observed] = _point_labels(
        design, scheme, count, rng, targets and targets.squeezed(stretch)
    )
    return scheme, [labels == k for k in np.unique(labels[observed])]
