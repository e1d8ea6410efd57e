"""Labels for arrays with coordinates: they find the sites, and put results back as they came."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from fieldfit._support.checks import Array, Indices, Mask
from fieldfit._support.notices import warn
from fieldfit.errors import InputError
from fieldfit.inputs.coordinates.frames import Frame
from fieldfit.inputs.coordinates.places import Places
from fieldfit.inputs.field import Field, Labels
from fieldfit.sites import Grid, Points, Sites
from fieldfit.sites.points import SPARSEST_LATTICE, find_lattice, regular_axis


def rounding_of(given: Any, converted: Array) -> float:
    """The rounding that a regular axis may show: that of float32, or of a few printed digits."""
    gaps = np.diff(np.unique(converted))
    if not gaps.size:
        return 0.0
    if given.dtype.kind != "f" or not (given == given.astype("f4")).all():
        return 1e-3 * float(gaps.min())
    single = float(
        np.spacing(abs(given).max().astype("f4")) * gaps.min() / np.diff(np.unique(given)).min()
    )
    return float(
        np.clip(
            single, 1e-3 * gaps.min(), (0.2 if given.dtype.itemsize == 4 else 0.02) * gaps.min()
        )
    )


class Placement(Labels):
    """The sites of some places, in a frame.

    Where each coordinate runs along its own axis at regular steps, they are a `Grid` in the order
    of the coordinates, rising on every axis, however the array is stored. Otherwise they are
    `Points`, and cells with no coordinates are not among them.

    Rows that lie nearly on a lattice are moved onto it, unless they must be `exact`: a target's
    place may not depend on the other targets.
    """

    kept: Array | None = None
    """The values with no coordinates, which a fill hands back as they came, and NaN for others."""
    is_layer_of_rows = False
    """Whether its rows stand for the places of a long table, and so are not the user's."""

    def __init__(self, places: Places, frame: Frame, exact: bool = False) -> None:
        self.places, self.frame, self.shape = places, frame, places.shape
        self.length_units = frame.units
        self._cells: tuple[Indices, ...] | None = None
        self._placed: Mask | None = None
        self._axes: tuple[int, ...] = ()  # kept for a window, which may be one cell wide
        columns = frame.convert(places)
        whole = all(np.isfinite(column).all() for column in columns)
        are_rows = len(self.shape) == 1
        may_snap = (whole or are_rows) and frame.surface != "sphere" and not (exact and are_rows)
        grid = self._grid(columns) if may_snap and whole else None
        self.sites: Sites = grid or self._points(columns, may_snap)

    def _rounding(self, columns: list[Array]) -> list[float]:
        rows = ... if self._placed is None else self._placed
        given, columns = (
            (k.values[rows] for k in self.places.coordinates),
            [k[rows] for k in columns],
        )
        return [rounding_of(values, column) for values, column in zip(given, columns, strict=True)]

    def _grid(self, columns: list[Array]) -> Grid | None:
        if math.prod(column.size for column in columns) != math.prod(self.shape):
            return None
        axes = []
        for column, rounding in zip(columns, self._rounding(columns), strict=True):
            axis = regular_axis(column.ravel(), rounding)
            if axis is None or axis[2].max() >= SPARSEST_LATTICE * column.size:
                return None
            if np.bincount(axis[2]).max() > 1:
                return None
            axes.append(axis)
        origin, spacing, indices = zip(*axes, strict=True)
        self._cells = tuple(
            index.reshape(column.shape) for index, column in zip(indices, columns, strict=True)
        )
        return Grid([int(index.max()) + 1 for index in indices], spacing, origin)

    def _points(self, columns: list[Array], may_snap: bool) -> Sites:
        coords = np.column_stack([np.broadcast_to(one, self.shape).ravel() for one in columns])
        placed = np.asarray(np.isfinite(coords).all(axis=1))
        if not placed.any():
            raise InputError("none of the coordinates is finite in the data's reference system")
        if not placed.all():
            self._placed, coords = placed, coords[placed]
        if may_snap and (found := find_lattice(coords, self._rounding(columns))):
            grid, cells = found
            shape = self.shape if self._placed is None else (len(coords),)
            self._cells = tuple(k.reshape(shape) for k in np.unravel_index(cells, grid.shape))
            return grid
        if self._placed is None and sum(size > 1 for size in self.shape) > 1:
            self.raster_shape = self.shape
        points = Points(coords)
        points.on_sphere = self.frame.surface == "sphere"
        return points

    @property
    def cells(self) -> tuple[Indices, ...]:
        """On a grid, each place's index along each axis, in shapes that broadcast to `shape`."""
        assert self._cells is not None
        return self._cells

    @property
    def placed(self) -> Mask | None:
        """The places that have coordinates, unless all have."""
        return None if self._placed is None else self._placed.reshape(self.shape)

    def window(self, grid: Grid, box: tuple[slice, ...]) -> tuple[Self, tuple[Any, ...]]:
        """Each coordinate must run along an axis of its own."""
        index: list[Any] = [slice(None)] * len(self.shape)
        all_cells, coordinates = list[Indices](), []
        for cells, cut, given in zip(self.cells, box, self.places.coordinates, strict=True):
            places, step = cells.ravel(), cut.step or 1
            inside = (
                (places >= cut.start) & (places < cut.stop) & ((places - cut.start) % step == 0)
            )
            axis, taken = self.axis_of(len(all_cells)), np.flatnonzero(inside)
            is_run = len(taken) and taken[-1] - taken[0] == len(taken) - 1
            index[axis] = slice(int(taken[0]), int(taken[-1]) + 1) if is_run else taken
            all_cells.append((cells.take(taken, axis) - cut.start) // step)
            coordinates.append(dataclasses.replace(given, values=given.values.take(taken, axis)))
        other = self._taken(tuple(index), self.shape)
        other.shape = tuple(map(len, other.indices or ()))
        other.places = Places(other.shape, tuple(coordinates), self.places.reference)
        other.sites, other._cells = grid.part(box), tuple(all_cells)  # noqa: SLF001
        other._axes = self._axes or tuple(map(self.axis_of, range(len(box))))  # noqa: SLF001
        return other, tuple(index)

    def axis_of(self, coordinate: int) -> int:
        """The stored axis along which one of a grid's coordinates runs."""
        return (
            self._axes[coordinate] if self._axes else int(np.argmax(self.cells[coordinate].shape))
        )

    def to_sites(self, array: Array) -> Array:
        """An array of `shape`, with any further axes last, on the sites."""
        rest = array.shape[len(self.shape) :]
        if self._placed is not None:
            array = array.reshape(-1, *rest)[self._placed]
        if self._cells is None:
            return array.reshape(-1, *rest)
        result = np.full(self.sites.shape + rest, np.nan)
        result[self._cells] = array
        return result

    def from_sites(self, array: Array) -> Array:
        """The inverse, with any further axes first."""
        if self._cells is not None:
            cells: Any = (..., *self._cells)
            array = np.asarray(array[cells])
            if self._placed is None:
                return array
        if self._placed is not None:
            whole = np.full((*array.shape[:-1], len(self._placed)), np.nan)
            whole[..., self._placed] = array
            array = whole
        return array.reshape(array.shape[:-1] + self.shape)

    def unplaced(self, values: Array) -> Array | None:
        """The values that have no coordinates, with NaN for the others, if there are any."""
        if self._placed is None:
            return None
        lost = np.where(self._placed.reshape(self.shape), np.nan, values)
        if count := np.count_nonzero(~np.isnan(lost)):
            warn(f"{count:,} values have no coordinates, so they are kept but not used")
        return lost if count else None

    def field(self, values: Array) -> Field:
        return Field(self.to_sites(values), self.sites, self)

    def unwrap(self, name: str, array: Array) -> Array:
        squeezed = tuple(size for size in self.shape if size > 1)
        for leading in (self.shape, squeezed):
            if array.shape[: len(leading)] == leading and array.ndim <= len(leading) + 1:
                return self.to_sites(array.reshape(self.shape + array.shape[len(leading) :]))
        raise InputError(f"{name} has shape {array.shape}, and the values {self.shape}")
