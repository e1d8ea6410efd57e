"""What a stack hides for validation: values under its own gaps, or whole dates."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import scipy

from fieldfit._support.checks import Mask
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.groups import scant_layers
from fieldfit.prediction.folds import gap_folds, site_folds
from fieldfit.sites import Design, Grid

_TURNS = 4  # in which each date is hidden once
_FEWEST_DATES = 6  # for those; of fewer, each is hidden alone


def under_gaps(cube: Cube, rng: np.random.Generator) -> Iterator[Cube]:
    """Any number of cubes that lack some values, and want them.

    If the targets are other sites than the data's, no layer is observed there. Some sites then
    stand for those: they are hidden in all layers, and only they are wanted.
    """
    is_full = ~cube.thin[:, None] & cube.observed.any(axis=1, keepdims=True)
    sites, observed, gaps = cube.sites, cube.observed & is_full, cube.wanted & is_full
    if not observed.any():
        return
    if (
        elsewhere := not gaps.any()
    ):  # a layer lacks the region around each site that only others have
        nearest = scipy.spatial.KDTree(sites.coords[cube.needed]).query(sites.coords)[1]
        gaps = ~observed[:, cube.needed][:, nearest] & is_full
    layout = sites.shape if isinstance(sites, Grid) else cube.labels.raster_shape or sites
    shifted = gap_folds(observed, gaps, layout, rng)
    by_site: list[Mask] = []
    while True:
        hidden = wanted = next(shifted, np.zeros_like(observed))
        if elsewhere or not hidden.any():
            design = Design(sites, cube.needed.reshape(sites.shape))
            by_site = by_site or site_folds(design, "auto", 5, rng, None)[1]
            wanted = observed & by_site.pop().ravel()
        yield cube.hiding(hidden | wanted, wanted)


def _outage(cube: Cube) -> int:
    """The number of dates with data that would fit in the typical stretch without any."""
    assert cube.times is not None
    lengths = []
    for series in cube.series().values():
        known, wanted = (cube.times[series[k[series]]] for k in (~cube.thin, cube.thin))
        if len(known) > 1 and len(wanted):
            steps, step = np.diff(known), max(float(np.median(np.diff(known))), 1e-300)
            after = np.searchsorted(known, wanted)
            beyond = np.maximum(known[0] - wanted, wanted - known[-1])
            within = steps[np.clip(after - 1, 0, len(steps) - 1)]
            lengths += (np.where(beyond > 0, 2 * beyond, within) / step - 1).tolist()
    return round(float(np.median(lengths))) if lengths else 1


def whole_dates(cube: Cube) -> Iterator[Cube]:
    """Cubes that lack runs of dates as long as the real ones, and want them.

    A hidden date keeps its values where a thin one has any. The first and the last always stay.
    """
    assert cube.times is not None
    dates = np.unique(cube.times[~cube.thin])
    length = int(np.clip(_outage(cube), 1, max(1, (len(dates) - 2) // _TURNS)))
    runs, thin = np.arange(len(dates) - 2) // length, np.flatnonzero(cube.thin)
    turns = _TURNS if len(dates) >= _FEWEST_DATES else len(runs)
    for turn in sorted(range(turns), key=lambda one: one % 2):
        layers = np.isin(cube.times, dates[1:-1][runs % turns == turn]) & ~cube.thin
        hidden = cube.observed & layers[:, None]
        for layer, like in zip(np.flatnonzero(layers), itertools.cycle(thin)):
            hidden[layer] &= ~cube.observed[like]
        fold = cube.hiding(hidden, hidden)
        scant = cube.scant | (layers & scant_layers(fold.observed.sum(axis=1), cube.quantities))
        yield dataclasses.replace(fold, thin=cube.thin | layers, scant=scant)
