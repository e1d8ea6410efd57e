"""The gaps that stay, by `max_gap`, `enclosed` and `max_distance`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.borrowing.groups import times_and_quantities
from fieldfit.errors import InputError
from fieldfit.filling.bits import Bits
from fieldfit.filling.options import FillOptions
from fieldfit.filling.tiling import Box, Tiling, box_of, sides_of, within
from fieldfit.inputs import Field
from fieldfit.inputs.coordinates.axes import Axis, choose_axis
from fieldfit.inputs.coordinates.placement import Placement
from fieldfit.inputs.source import Layers
from fieldfit.inputs.spelling.calendars import duration_in_days, is_duration
from fieldfit.sites import Design, Grid, Sites
from fieldfit.sites.domain import encloses

_ROUNDING = 1 + 1e-7  # a limit is often a whole number of steps, in other units
_MOST_CELLS = 2**24  # in which distances are found at once, which takes about 700 MB


def distance_to_data(data: Design, sites: Sites, stretch: float = 1.0) -> Array:
    """Along a third coordinate, distances are divided by `stretch`."""
    if not data.n:
        return np.full(sites.shape, np.inf)
    own = sites is data.sites
    data = data.squeezed(stretch)
    if own and isinstance(grid := data.sites, Grid):
        return np.asarray(scipy.ndimage.distance_transform_edt(~data.mask, sampling=grid.spacing))
    coords = Design.whole(sites).squeezed(stretch).coords
    return np.asarray(scipy.spatial.KDTree(data.coords).query(coords)[0].reshape(sites.shape))


def _widest(max_gap: object, axis: Axis | None) -> float:
    """In the model's units. `axis` is a series' own."""
    if not is_duration(max_gap):
        return np.inf if max_gap is None else float(max_gap) * _ROUNDING  # type: ignore[arg-type]
    if axis is None:
        raise InputError("max_gap= is a duration, and these data are no series of dates")
    return axis.from_days("max_gap=", duration_in_days("max_gap=", max_gap)) * _ROUNDING


def _left_on_line(data: Design, targets: Sites, widest: float, enclosed: bool) -> Mask:
    """A gap reaches from one observation to the next, or else to an end of the series."""
    if not data.n:
        return np.ones(targets.shape, bool)
    seen, asked, every = np.unique(data.coords), targets.coords[:, 0], data.sites.coords[:, 0]
    edges = np.concatenate([[every.min()], seen, [every.max()]])
    after = np.searchsorted(seen, asked)
    start, stop = np.minimum(edges[after], asked), np.maximum(edges[after + 1], asked)
    outside = (asked < seen[0]) | (asked > seen[-1])
    at_datum = abs(seen[np.clip([after - 1, after], 0, len(seen) - 1)] - asked).min(axis=0)
    return np.asarray(
        ((stop - start > widest) | (enclosed & outside)) & (at_datum > 1e-7 * (stop - start))
    )


def _on_edge(box: Box, shape: tuple[int, ...]) -> Mask:
    """The cells of a box that lie on the raster's edge."""
    edge = np.zeros(sides_of(box), bool)
    cells = np.ix_(*(np.arange(cut.start, cut.stop) for cut in box))
    for places, size in zip(cells, shape, strict=True):
        edge |= (size > 1) & ((places == 0) | (places == size - 1))
    return edge


def _whole_gaps(gaps: Mask, seeds: Mask) -> Mask:
    """Those that hold a seed. A gap is a set of cells that share sides."""
    labels, count = scipy.ndimage.label(gaps)
    is_left = np.zeros(count + 1, bool)
    is_left[labels[seeds & gaps]] = True
    return np.asarray(is_left[labels])


def _spread_over_blocks(gaps: Bits, left: Bits, blocks: Tiling) -> None:
    """Extend `left` to whole gaps, from each block to those beside it, until nothing changes."""
    waiting = dict.fromkeys(range(len(blocks.cores)))
    while waiting:
        core = blocks.cores[waiting.popitem()[0]]
        box = blocks.grown(core, 1)
        reached = _whole_gaps(gaps[box], left[box])[within(core, box)]
        if (reached != left[core]).any():
            left[core] = reached
            waiting |= dict.fromkeys(blocks.touching(box))


@dataclass(frozen=True, eq=False)
class Limits:
    """The rules that hold within each layer. A raster's gap is as wide as the widest disc in it."""

    sites: Sites
    targets: Sites
    raster_shape: tuple[int, ...] | None
    widest: float
    enclosed: bool
    farthest: float

    @classmethod
    def of(cls, data: Field, target: Field, options: FillOptions) -> "Limits | None":
        if options.max_gap is None and options.max_distance is None and not options.enclosed:
            return None
        sites, labels = data.sites, data.labels
        is_series = sites.dimension == 1
        axis = labels.frame.axis if isinstance(labels, Placement) and is_series else None
        widest = _widest(options.max_gap, axis)
        shape = sites.shape if isinstance(sites, Grid) else labels.raster_shape
        if shape is None and not is_series and options.max_gap is not None:
            raise InputError("scattered points have no whole gaps for max_gap=; use max_distance=")
        farthest = np.inf if options.max_distance is None else options.max_distance * (1 + 1e-12)
        return cls(sites, target.sites, shape, widest, options.enclosed, farthest)

    def _in_whole_gaps(self, data: Design, open_sites: Mask, stretch: float) -> Mask:
        """The targets that lie in gaps that are too wide, or at the edge."""
        sites, shape = self.targets, self.raster_shape
        if data.dimension == 1:
            return _left_on_line(data, sites, self.widest, self.enclosed)
        if shape is None:
            return ~encloses(data, sites.coords).reshape(sites.shape)
        own, seeds = sites is data.sites, self.enclosed & _on_edge(box_of(shape), shape)
        if self.widest < np.inf:
            seeds |= 2 * distance_to_data(data, data.sites, stretch).reshape(shape) > self.widest
        gaps = ~data.mask & open_sites if own else ~data.mask
        left = _whole_gaps(gaps.reshape(shape), seeds)
        if own:
            return left.reshape(sites.shape)
        cells = Design.whole(data.sites)
        nearest = scipy.spatial.KDTree(cells.coords).query(sites.coords)[1]
        beyond = ~encloses(cells, sites.coords) if self.enclosed else False
        return np.asarray(left.ravel()[nearest] | beyond).reshape(sites.shape)

    def left(self, seen: Mask, open_sites: Mask, stretch: float) -> Mask:
        """The targets that stay gaps. `open_sites` are those that no mask excludes."""
        data, left = Design(self.sites, seen), np.full(self.targets.shape, not seen.any())
        if data.n and (self.widest < np.inf or self.enclosed):
            left |= self._in_whole_gaps(data, open_sites, stretch)
        if self.farthest < np.inf:
            left |= distance_to_data(data, self.targets, stretch) > self.farthest
        return left

    def _halo(self, blocks: Tiling, stretch: float) -> list[int]:
        """The cells around a block that can matter to it."""
        assert isinstance(self.sites, Grid)
        widest = self.widest if self.sites.dimension == 1 else self.widest / 2
        lengths = {"max_gap": widest, "max_distance": self.farthest}
        lengths = {name: one for name, one in lengths.items() if one < np.inf}
        steps = np.divide(self.sites.spacing, [1, 1, stretch][: self.sites.dimension])
        cells = np.minimum(max(lengths.values(), default=0) / steps + 2, blocks.shape)
        halo = [int(one) for one in cells]
        if max(math.prod(sides_of(blocks.grown(one, halo))) for one in blocks.cores) > _MOST_CELLS:
            name = max(lengths, key=lengths.__getitem__)
            raise InputError(f"{name}= spans {max(halo):,} cells, too many for a raster in tiles")
        return halo

    def left_by_blocks(self, seen: Bits, open_sites: Bits, blocks: Tiling, stretch: float) -> Bits:
        """The same, with no more than a block and its surroundings unpacked at a time."""
        if len(blocks.cores) == 1:
            whole, targets = box_of(self.sites.shape), box_of(self.targets.shape)
            return Bits.of(self.left(seen[whole], open_sites[targets], stretch))
        grid, halo = self.sites, self._halo(blocks, stretch)
        assert isinstance(grid, Grid)
        gaps, left, far = Bits(), Bits(), Bits()
        for core in blocks.cores:
            box = blocks.grown(core, halo)
            data, inside = Design(grid.part(box), seen[box]), within(core, box)
            depths = distance_to_data(data, data.sites, stretch)[inside]
            own, too_wide = ~data.mask[inside] & open_sites[core], 2 * depths > self.widest
            if grid.dimension == 1 and self.widest < np.inf:
                too_wide = _left_on_line(data, data.sites, self.widest, False)[inside]
            gaps[core] = ~data.mask[inside] if grid.dimension == 1 else own
            seeds = too_wide | (self.enclosed & _on_edge(core, grid.shape))
            left[core], far[core] = _whole_gaps(gaps[core], seeds), depths > self.farthest
        _spread_over_blocks(gaps, left, blocks)
        for core in blocks.cores:
            left[core] = left[core] | far[core]
        return left


@dataclass(frozen=True, eq=False)
class Absences:
    """The rule across a stack's dates: a site stays empty while it goes unobserved for too long."""

    times: Array
    series: list[Indices]
    """The layers of each quantity, in the order of time."""
    longest: float
    enclosed: bool

    @classmethod
    def of(cls, layers: Layers, options: FillOptions) -> "Absences":
        line, (times, quantities) = layers.time_line(), times_and_quantities(layers)
        if (
            line is None
            or times is None
            or options.at is not None
            or len({*zip(quantities, times, strict=True)}) < len(layers)
        ):
            raise InputError(
                "a duration as max_gap= needs one layer for each date, on the data's sites"
            )
        order = np.argsort(times)
        series = [order[quantities[order] == one] for one in np.unique(quantities)]
        return cls(times, series, _widest(options.max_gap, choose_axis(line)), options.enclosed)

    def _left(self, seen: Mask, times: Array) -> Mask:
        """Of one series, with the dates along the first axis."""
        last, left = np.full(seen.shape[1:], np.nan), np.empty_like(seen)
        for k, time in enumerate(times):  # whether the absence that would end here is too long
            is_first = np.isnan(last)
            left[k] = time - np.where(is_first, times[0], last) > self.longest
            left[k] |= self.enclosed & is_first
            last[seen[k]] = time
        is_long = left[-1] | self.enclosed | np.isnan(last)
        for k in reversed(range(len(times))):
            is_long = np.where(seen[k], left[k], is_long)
            left[k] = is_long & ~seen[k]
        return left

    def left(self, seen: Sequence[Bits], blocks: Tiling) -> list[Bits]:
        """For each layer."""
        found = [Bits() for _ in seen]
        for core in blocks.cores:
            for layers in self.series:
                left = self._left(np.array([seen[k][core] for k in layers]), self.times[layers])
                for layer, own in zip(layers, left, strict=True):
                    found[layer][core] = own
        return found
