"""The ground that a Markov field lies on: a plane lattice, some of whose cells are barriers."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from fieldfit._support.caching import cached_property
from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.errors import InputError
from fieldfit.sites.grid import Grid

CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
MOST_CELLS = 2**20
"""A lattice that we choose has at most so many cells. Their factor takes 2 GB."""
_ON_A_NODE = 1e-6  # of a cell


class Corners(NamedTuple):
    """The four cells around each of some places, with the weights that interpolate there."""

    cells: Indices
    weights: Array
    offsets: Array
    """From the first corner to the place, in cells."""


@dataclass(frozen=True, eq=False)
class Ground:
    lattice: Grid
    is_open: Mask
    directions: Array | None = None
    """For each cell, the entries 00, 01 and 11 of a tensor of determinant 1, in cells. They take
    the place of the model's anisotropy."""
    stiffness: Array | None = None
    """For each cell, a factor on the precision."""
    is_window: bool = False
    """Whether it is a part of a raster, whose trend need not have the level of any basin here."""

    @cached_property
    def basins(self) -> Indices:
        """For each cell, the number from 1 of the open region that it lies in, or else 0."""
        return np.asarray(scipy.ndimage.label(self.is_open)[0].ravel())

    def part(self, window: tuple[slice, ...]) -> "Ground":
        own = (None if one is None else one[window] for one in (self.directions, self.stiffness))
        directions, stiffness = own
        return Ground(self.lattice.part(window), self.is_open[window], directions, stiffness)

    def covers(self, places: Array) -> Mask:
        at = (places - self.lattice.origin) / self.lattice.spacing + 0.5
        return np.asarray(((at >= 0) & (at <= self.lattice.shape)).all(axis=1))

    def parts(self, starts: Array, ends: Array) -> Mask:
        """Tell for each pair of places whether a barrier lies on the straight line between them."""
        grid, last = self.lattice, np.subtract(self.lattice.shape, 1)
        count = int(min(2 * abs((ends - starts) / grid.spacing).max(initial=0), 1000)) + 2
        at = np.rint((np.linspace(starts, ends, count) - grid.origin) / grid.spacing)
        cells = np.moveaxis(np.clip(at, 0, last).astype(np.intp), -1, 0)
        return np.asarray(~self.is_open[*cells].all(axis=0))

    def widened(self, places: Array) -> "Ground":
        """Extend the lattice over some places. Its outermost cells go straight on."""
        grid, at = self.lattice, np.rint((places - self.lattice.origin) / self.lattice.spacing)
        before = -at.min(axis=0, initial=0)
        after = np.maximum(at.max(axis=0, initial=0) + 1 - grid.shape, 0)
        if not (before.any() or after.any()):
            return self
        if (size := np.prod(before + after + grid.shape)) > 4 * max(grid.size, MOST_CELLS):
            raise InputError(
                f"the lattice of barriers= would need {size:,.0f} cells to reach all the sites; "
                "leave out the distant ones"
            )
        is_open = np.pad(self.is_open, np.array([before, after], np.intp).T, "edge")
        return Ground(
            Grid(is_open.shape, grid.spacing, grid.origin - before * grid.spacing), is_open
        )

    def corners(self, places: Array) -> Corners:
        """Interpolate bilinearly in the nearest basin. A place with none gets its nearest cell."""
        grid = self.lattice
        last = np.subtract(grid.shape, 1)
        at = np.clip((places - grid.origin) / grid.spacing, 0, last)
        at = np.where(abs(at - np.rint(at)) < _ON_A_NODE, np.rint(at), at)
        first = at.astype(np.intp)
        around = np.minimum(first[:, None] + CORNERS, last)
        cells = around[..., 0] * grid.shape[1] + around[..., 1]
        weights = np.prod(1 - abs((offsets := at - first)[:, None] - CORNERS), axis=2)
        basins = self.basins[cells]
        heaviest = np.argmax(weights + ((basins > 0) & (weights > 0)), axis=1)[:, None]
        own = np.take_along_axis(basins, heaviest, 1)
        weights *= np.where(own > 0, basins == own, np.arange(4) == heaviest)
        return Corners(cells, weights / weights.sum(axis=1, keepdims=True), offsets)

    def interpolation(self, sites: Any, mask: Mask) -> Any:
        """Give the sparse matrix from the cells to the marked sites."""
        weights: Array
        if sites == self.lattice:
            cells = np.flatnonzero(mask)[:, None]
            weights = np.ones(cells.shape)
        else:
            cells, weights, _ = self.corners(sites.select(mask))
        starts = cells.shape[1] * np.arange(len(cells) + 1)
        shape = len(cells), self.lattice.size
        matrix = scipy.sparse.csr_array((weights.ravel(), cells.ravel(), starts), shape)
        matrix.eliminate_zeros()
        return matrix

    def reaches(self, sites: Any) -> Mask:
        """Mark the sites that lie on an open cell, or less than a cell from one."""
        if sites == self.lattice:
            return self.is_open
        shares = self.interpolation(sites, np.ones(sites.shape, bool)) @ self.is_open.ravel()
        return np.asarray(shares.reshape(sites.shape) > 0)

    def coarsened(self, cells: int, kept: Array) -> "Ground":
        """Join cells until so many are left. A barrier closes all but those with a `kept` place."""
        grid = self.lattice
        if (side := math.ceil(math.sqrt(grid.size / cells))) == 1:
            return self
        is_open = self.is_open
        for axis, size in enumerate(grid.shape):
            is_open = np.logical_and.reduceat(is_open, np.arange(0, size, side), axis)
        at = np.rint((kept - grid.origin) / grid.spacing).astype(np.intp)
        is_open[*(np.clip(at, 0, np.subtract(grid.shape, 1)) // side).T] = True
        spacing = np.array(grid.spacing)
        origin = grid.origin + (side - 1) / 2 * spacing
        return Ground(Grid(is_open.shape, side * spacing, origin), is_open)
