"""How a raster is cut into tiles, and how their fills are joined."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from fieldfit._support.caching import cached_property
from fieldfit._support.checks import Array, Indices

Box: TypeAlias = tuple[slice, ...]
_LEAST_REACH = 96  # cells: what a noisy model needs around a tile that has no deep gap
_TILES_PER_FEATHER = 32


def within(inner: Box, outer: Box) -> Box:
    """Give the inner box as slices of the outer one's own cells."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True)
    )


def sides_of(box: Box) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in box)


def box_of(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def overlap(first: Box, second: Box) -> Box | None:
    common = tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )
    return common if min(sides_of(common)) > 0 else None


def _around(inner: Box, outer: Box) -> Iterator[Box]:
    """Yield the boxes that make up the rest of the outer one."""
    for axis, (a, b) in enumerate(zip(inner, outer, strict=True)):
        for cut in slice(b.start, a.start), slice(a.stop, b.stop):
            if cut.stop > cut.start:
                yield *inner[:axis], cut, *outer[axis + 1 :]


def _even_edges(shape: Sequence[int], side: int) -> tuple[tuple[int, ...], ...]:
    return tuple(
        tuple(np.linspace(0, size, math.ceil(size / side) + 1).astype(int).tolist())
        for size in shape
    )


@dataclass(frozen=True)
class Tiling:
    edges: tuple[tuple[int, ...], ...]
    """The edges of the tiles along each axis, from 0 to its size."""
    feather: int
    """A tile is filled so many cells beyond its edges, where it fades into the next."""
    reach: int
    """The most cells by which a window goes beyond that."""

    @classmethod
    def whole(cls, shape: Sequence[int]) -> Self:
        return cls(tuple((0, size) for size in shape), 0, 0)

    @classmethod
    def of_side(cls, shape: Sequence[int], side: int) -> Self:
        feather = max(2, side // _TILES_PER_FEATHER)
        return cls(_even_edges(shape, side), feather, max(side // 4 - feather, _LEAST_REACH))

    @classmethod
    def within_room(cls, shape: Sequence[int], cells: int) -> Self:
        """Cut a raster so that no window has more than so many cells, unless they are very few."""
        if math.prod(shape) <= cells:
            return cls.whole(shape)
        side = max(round(cells ** (1 / len(shape)) * 2 / 3), _LEAST_REACH)
        feather = side // _TILES_PER_FEATHER
        return cls(_even_edges(shape, side), feather, max(side // 4 - feather, _LEAST_REACH // 2))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(edges[-1] for edges in self.edges)

    @cached_property
    def cores(self) -> list[Box]:
        cuts = (itertools.starmap(slice, itertools.pairwise(edges)) for edges in self.edges)
        return list(itertools.product(*cuts))

    def grown(self, box: Box, cells: int | Indices) -> Box:
        """Widen a box by so many cells: one number, or an array by axis and by end."""
        margins = np.broadcast_to(cells, (len(box), 2)).tolist()
        return tuple(
            slice(max(0, cut.start - before), min(size, cut.stop + after))
            for cut, (before, after), size in zip(box, margins, self.shape, strict=True)
        )

    def filled(self, tile: int) -> Box:
        return self.grown(self.cores[tile], self.feather)

    def widest(self, tile: int) -> Box:
        return self.grown(self.filled(tile), self.reach)

    @property
    def has_partial_windows(self) -> bool:
        """Whether some tile's widest window lacks part of the raster."""
        return any(self.widest(tile) != box_of(self.shape) for tile in range(len(self.cores)))

    def stage(self, tile: int) -> int:
        """Number a tile's stage. No tiles of one stage touch, and earlier stages are lower."""
        index = np.unravel_index(tile, [len(edges) - 1 for edges in self.edges])
        return sum(int(k) << shift for shift, k in enumerate(reversed(index)))

    def touching(self, box: Box) -> Iterator[int]:
        """Yield the tiles that fill some of the cells of a box."""
        spans = [
            range(np.searchsorted(edges, cut.start, "right") - 1, np.searchsorted(edges, cut.stop))
            for edges, cut in zip(self.edges, self.grown(box, self.feather), strict=True)
        ]
        counts = [len(edges) - 1 for edges in self.edges]
        return (int(np.ravel_multi_index(index, counts)) for index in itertools.product(*spans))

    def _weights(self, tile: int, part: Box) -> Array:
        weights = np.ones(())
        for core, cut in zip(self.cores[tile], part, strict=True):
            cells = np.arange(cut.start, cut.stop) + 0.5
            inside = np.minimum(cells - core.start, core.stop - cells) + self.feather
            weights = np.multiply.outer(weights, np.minimum(inside / max(2 * self.feather, 1), 1))
        return weights

    def joined(
        self, box: Box, fill_of: Callable[[int, Box], Array], lead: tuple[int, ...] = ()
    ) -> Array:
        """Take a weighted mean of the tiles' fills, which is exact where they agree.

        `fill_of` gives a box of a tile's fill, with the axes `lead` before the grid's.
        """
        mean, total = np.zeros((2, *lead, *sides_of(box)))
        every = (slice(None),) * len(lead)
        for tile in self.touching(box):
            if (part := overlap(box, self.filled(tile))) is None:
                continue
            fill = fill_of(tile, within(part, self.filled(tile)))
            alone = overlap(part, self.grown(self.cores[tile], -self.feather))
            for piece in _around(alone, part) if alone else [part]:
                here = (*every, *within(piece, box))
                values = fill[(*every, *within(piece, part))]
                weights = np.where(np.isnan(values), 0, self._weights(tile, piece))
                total[here] += weights
                share = weights / np.maximum(total[here], 1e-300)
                mean[here] += np.where(weights, (values - mean[here]) * share, 0)
            if alone:
                here = (*every, *within(alone, box))
                mean[here], total[here] = fill[(*every, *within(alone, part))], 1
        mean[total == 0] = np.nan
        return np.asarray(mean)
