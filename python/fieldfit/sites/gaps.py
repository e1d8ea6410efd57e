"""The gaps that stay: those that are too wide, too far from data, or at the edge."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from fieldfit import _core
from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.errors import InputError
from fieldfit.sites import Design, Grid, Sites
from fieldfit.sites.bits import Bits
from fieldfit.sites.domain import encloses
from fieldfit.sites.tiling import Box, Tiling, box_of, sides_of, within

_MOST_CELLS = 2**24  # in which distances are found at once, which takes about 700 MB


def distance_to_data(data: Design, sites: Sites, stretch: float = 1.0) -> Array:
    """Give each site's distance from the data. Along a third coordinate it is over `stretch`."""
    if not data.n:
        return np.full(sites.shape, np.inf)
    own = sites is data.sites
    data = data.squeezed(stretch)
    if own and isinstance(grid := data.sites, Grid):
        return _core.distances_to(data.mask, grid.spacing)
    coords = Design.whole(sites).squeezed(stretch).coords
    return np.asarray(scipy.spatial.KDTree(data.coords).query(coords)[0].reshape(sites.shape))


def _left_on_line(data: Design, targets: Sites, widest: float, enclosed: bool) -> Mask:
    """Mark the targets that stay in a series, whose gaps reach to the next datum or to an end."""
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
    """Mark the cells of a box that lie on the raster's edge."""
    edge = np.zeros(sides_of(box), bool)
    cells = np.ix_(*(np.arange(cut.start, cut.stop) for cut in box))
    for places, size in zip(cells, shape, strict=True):
        edge |= (size > 1) & ((places == 0) | (places == size - 1))
    return edge


def _whole_gaps(gaps: Mask, seeds: Mask) -> Mask:
    """Mark the gaps that hold a seed. A gap is a set of cells that share sides."""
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

    def _in_whole_gaps(self, data: Design, open_sites: Mask, stretch: float) -> Mask:
        """Mark the targets that lie in gaps that are too wide, or at the edge."""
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
        """Mark the targets that stay gaps. `open_sites` are those that no mask excludes."""
        data, left = Design(self.sites, seen), np.full(self.targets.shape, not seen.any())
        if data.n and (self.widest < np.inf or self.enclosed):
            left |= self._in_whole_gaps(data, open_sites, stretch)
        if self.farthest < np.inf:
            left |= distance_to_data(data, self.targets, stretch) > self.farthest
        return left

    def _halo(self, blocks: Tiling, stretch: float) -> Indices:
        """Count the cells around a block that can matter to it."""
        assert isinstance(self.sites, Grid)
        widest = self.widest if self.sites.dimension == 1 else self.widest / 2
        lengths = {"max_gap": widest, "max_distance": self.farthest}
        lengths = {name: one for name, one in lengths.items() if one < np.inf}
        steps = np.divide(self.sites.spacing, [1, 1, stretch][: self.sites.dimension])
        cells = np.minimum(max(lengths.values(), default=0) / steps + 2, blocks.shape)
        halo = cells.astype(np.intp)[:, None]
        if max(math.prod(sides_of(blocks.grown(one, halo))) for one in blocks.cores) > _MOST_CELLS:
            name = max(lengths, key=lengths.__getitem__)
            raise InputError(f"{name}= spans {halo.max():,} cells, too many for a raster in tiles")
        return halo

    def left_by_blocks(self, seen: Bits, open_sites: Bits, blocks: Tiling, stretch: float) -> Bits:
        """Do what `left` does, with only a block and its surroundings unpacked at a time."""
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


def _absent_too_long(seen: Mask, times: Array, longest: float, enclosed: bool) -> Mask:
    """Mark the long absences in one series, which has the dates along the first axis."""
    last, left = np.full(seen.shape[1:], np.nan), np.empty_like(seen)
    for k, time in enumerate(times):  # whether the absence that would end here is too long
        is_first = np.isnan(last)
        left[k] = (time - np.where(is_first, times[0], last) > longest) | (enclosed & is_first)
        last[seen[k]] = time
    is_long = left[-1] | enclosed | np.isnan(last)
    for k in reversed(range(len(times))):
        is_long = np.where(seen[k], left[k], is_long)
        left[k] = is_long & ~seen[k]
    return left


def long_absences(
    times: Array,
    quantities: Indices,
    longest: float,
    enclosed: bool,
    seen: Sequence[Bits],
    blocks: Tiling,
) -> list[Bits]:
    """Mark in each layer the sites that are in the midst of going unobserved for too long."""
    order, marked = np.argsort(times), [Bits() for _ in seen]
    for quantity, core in itertools.product(np.unique(quantities), blocks.cores):
        layers = order[quantities[order] == quantity]
        series = np.array([seen[k][core] for k in layers])
        for layer, left in zip(
            layers, _absent_too_long(series, times[layers], longest, enclosed), strict=True
        ):
            marked[layer][core] = left
    return marked
