"""Which gaps to fill, and which to leave."""

import numpy as np
import scipy

from fieldfit._support.checks import Array, Mask
from fieldfit.errors import InputError
from fieldfit.filling.options import FillOptions
from fieldfit.inputs import Field
from fieldfit.inputs.axes import Axis
from fieldfit.inputs.calendars import duration_in_days, is_duration
from fieldfit.inputs.matching import on_sites
from fieldfit.inputs.placement import Placement
from fieldfit.sites import Design, Grid, Sites
from fieldfit.sites.domain import encloses

_ROUNDING = 1 + 1e-7  # a limit is often a whole number of steps, in other units


def distance_to_data(data: Design, sites: Sites, stretch: float = 1.0) -> Array:
    """Along a third coordinate, distances are divided by `stretch`."""
    own = sites is data.sites
    data = data.squeezed(stretch)
    if own and isinstance(grid := data.sites, Grid):
        return np.asarray(scipy.ndimage.distance_transform_edt(~data.mask, sampling=grid.spacing))
    coords = Design.whole(sites).squeezed(stretch).coords
    return np.asarray(scipy.spatial.KDTree(data.coords).query(coords)[0].reshape(sites.shape))


def widest_gap(options: FillOptions, axis: Axis | None) -> float:
    """In the model's units. `axis` is a series' own."""
    if not is_duration(options.max_gap):
        return np.inf if options.max_gap is None else float(options.max_gap) * _ROUNDING
    if axis is None:
        raise InputError("max_gap= is a duration, and these data are no series of dates")
    return axis.from_days("max_gap=", duration_in_days("max_gap=", options.max_gap)) * _ROUNDING


def left_on_line(seen: Array, ends: Array, asked: Array, widest: float, enclosed: bool) -> Mask:
    """A gap reaches from one observation to the next, or else to an end of the series."""
    edges = np.concatenate([[min(ends[0], seen[0])], seen, [max(ends[-1], seen[-1])]])
    after = np.searchsorted(seen, asked)
    start, stop = np.minimum(edges[after], asked), np.maximum(edges[after + 1], asked)
    outside = (asked < seen[0]) | (asked > seen[-1])
    at_datum = abs(seen[np.clip([after - 1, after], 0, len(seen) - 1)] - asked).min(axis=0)
    return np.asarray(
        ((stop - start > widest) | (enclosed & outside)) & (at_datum > 1e-7 * (stop - start))
    )


def _left_on_raster(gaps: Mask, depth: Array | None, widest: float, enclosed: bool) -> Mask:
    """A gap is a set of cells that share sides, and as wide as the widest disc that fits in it."""
    labels, count = scipy.ndimage.label(gaps)
    left = np.zeros(count + 1, bool)
    if depth is not None:
        left[labels[gaps & (2 * depth > widest)]] = True
    for axis in np.flatnonzero(np.array(gaps.shape) > 1) if enclosed else ():
        left[np.take(labels, [0, -1], axis)] = True
    left[0] = False
    return np.asarray(left[labels])


def _left_whole(
    data: Design,
    source: Field,
    target: Field,
    open_sites: Mask,
    options: FillOptions,
    stretch: float,
) -> Mask:
    """The targets that lie in gaps that are too wide, or at the edge."""
    labels, sites = source.labels, target.sites
    is_series = data.dimension == 1
    axis = labels.frame.axis if isinstance(labels, Placement) and is_series else None
    widest = widest_gap(options, axis)
    if is_series:
        ends, asked = np.sort(data.sites.coords[:, 0])[[0, -1]], sites.coords[:, 0]
        return left_on_line(np.unique(data.coords), ends, asked, widest, options.enclosed)
    shape = data.sites.shape if isinstance(data.sites, Grid) else labels.raster_shape
    if shape is None:
        if options.max_gap is not None:
            raise InputError("scattered points have no whole gaps for max_gap=; use max_distance=")
        return ~encloses(data, sites.coords).reshape(sites.shape)
    own = sites is data.sites
    gaps = ~data.mask & (open_sites if own else True)
    depth = distance_to_data(data, data.sites, stretch).reshape(shape) if widest < np.inf else None
    left = _left_on_raster(gaps.reshape(shape), depth, widest, options.enclosed)
    if own:
        return left.reshape(sites.shape)
    cells = Design.whole(data.sites)
    nearest = scipy.spatial.KDTree(cells.coords).query(sites.coords)[1]
    beyond = ~encloses(cells, sites.coords) if options.enclosed else False
    return np.asarray(left.ravel()[nearest] | beyond).reshape(sites.shape)


def wanted_sites(
    data: Design, source: Field, target: Field, options: FillOptions, stretch: float = 1.0
) -> Mask:
    wanted = np.ones(target.sites.shape, bool)
    for name, keeps in (("mask", np.equal), ("within", np.not_equal)):
        if (thing := getattr(options, name)) is not None:
            wanted &= keeps(np.nan_to_num(on_sites(name, thing, target, nearest=True)), 0)
    if options.max_gap is not None or options.enclosed:
        wanted &= ~_left_whole(data, source, target, wanted, options, stretch)
    if options.max_distance is not None:
        reach = float(options.max_distance) * (1 + 1e-12)
        wanted &= distance_to_data(data, target.sites, stretch) <= reach
    return wanted
