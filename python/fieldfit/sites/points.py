"""Scattered sites."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fieldfit._support.checks import Array, Indices, Mask, real_array
from fieldfit.errors import InputError
from fieldfit.sites.grid import Grid

EARTH_RADIUS = 6371.0088  # kilometres
SPARSEST_LATTICE = 8
"""The most cells for each site. On an emptier lattice the transforms are mostly of holes."""


def check_degrees(lon: Array, lat: Array) -> None:
    for name, angles, limit in (("latitude", lat, 90), ("longitude", lon, 720)):
        if (bad := angles[~(abs(angles) <= limit)]).size:
            raise InputError(
                f"a {name} must be within {limit} degrees of 0, not {bad[0]:g}; "
                "are the two swapped, or not in degrees?"
            )


def directions(lon: Array, lat: Array) -> list[Array]:
    """Convert degrees to the three coordinates on the unit sphere."""
    east, north = np.broadcast_arrays(np.radians(lon % 360), np.radians(lat))
    return [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


class Points:
    """Scattered sites.

    Parameters
    ----------
    coords
        Of shape `(n, d)`, or `(n,)` on a line.
    """

    on_sphere: bool = False
    """Whether the coordinates are those of places on a globe, in which no axis is special."""

    def __init__(self, coords: ArrayLike) -> None:
        array = real_array("coordinates", coords).copy()
        if array.ndim == 1:
            array = array[:, None]
        if array.ndim != 2 or not array.size:
            raise InputError(f"coordinates must have shape (n, d), not {np.shape(coords)}")
        if (bad := np.flatnonzero(~np.isfinite(array).all(axis=1))).size:
            raise InputError(f"coordinates must be finite, and row {bad[0]} is {array[bad[0]]}")
        array.flags.writeable = False
        self.coords: Array = array

    @classmethod
    def from_lonlat(cls, lon: ArrayLike, lat: ArrayLike) -> "Points":
        """Make sites on the Earth, from degrees. Distances are chords, in kilometres.

        Parameters
        ----------
        lon, lat
            Degrees east and north, one of each for every site.
        """
        east, north = real_array("lon", lon).ravel(), real_array("lat", lat).ravel()
        if east.shape != north.shape:
            raise InputError(f"there are {east.size} longitudes and {north.size} latitudes")
        check_degrees(east, north)
        points = cls(EARTH_RADIUS * np.column_stack(directions(east, north)))
        points.on_sphere = True
        return points

    def lonlat(self) -> tuple[Array, Array]:
        """Give the longitudes and the latitudes of sites on a sphere, in degrees."""
        x, y, z = self.coords.T
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    @property
    def dimension(self) -> int:
        return int(self.coords.shape[1])

    @property
    def size(self) -> int:
        return len(self.coords)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def select(self, mask: Mask) -> Array:
        return self.coords if mask.all() else self.coords.compress(mask, 0)

    def __len__(self) -> int:
        return self.size

    def __repr__(self) -> str:
        return f"Points({self.size:,} sites in {self.dimension} dimensions)"


def regular_axis(values: Array, precision: float = 0.0) -> tuple[float, float, Indices] | None:
    """Find the origin, spacing and indices that give `values`, if they are regular but for gaps.

    `precision` is the rounding error that the values may carry.
    """
    levels = np.unique(values)
    precision = max(precision, 8 * math.ulp(abs(levels).max()))
    gaps = np.diff(levels)
    real = gaps > 2 * precision
    if not real.any():
        return (float(levels[0]), 1.0, np.zeros(len(values), np.intp)) if len(levels) == 1 else None
    least = gaps[real].min()
    if levels[-1] - levels[0] > 2**31 * least:
        return None
    step = gaps[real & (gaps < 1.5 * least)].mean()
    indices = np.concatenate([[0], np.cumsum(np.rint(gaps / step))])
    step = (levels[-1] - levels[0]) / indices[-1]
    error = abs(levels[0] + step * indices - levels).max()
    if error > min(max(2 * precision, 1e-9 * step), 0.05 * step):
        return None
    return float(levels[0]), float(step), indices.astype(np.intp)[np.searchsorted(levels, values)]


def find_lattice(coords: Array, precision: ArrayLike = 0.0) -> tuple[Grid, Indices] | None:
    """Find a lattice that has each point in a cell of its own, and their flat indices on it."""
    if coords.shape[1] > 3:
        return None
    axes, errors = [], np.broadcast_to(np.asarray(precision), coords.shape[1])
    for k in reversed(range(len(errors))):  # a time is the likeliest to be uneven
        if (axis := regular_axis(coords[:, k], errors[k])) is None:
            return None
        axes.append(axis)
    origin, spacing, indices = zip(*reversed(axes), strict=True)
    grid = Grid([int(index.max()) + 1 for index in indices], spacing, origin)
    if grid.size > SPARSEST_LATTICE * len(coords):
        return None
    cells = np.asarray(np.ravel_multi_index(indices, grid.shape))
    return (grid, cells) if np.bincount(cells).max() == 1 else None
