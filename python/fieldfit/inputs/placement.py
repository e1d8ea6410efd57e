"""Labels for arrays with coordinates: they find the sites, and put results back as they came."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, Indices, real_array
from fieldfit.errors import InputError
from fieldfit.inputs.field import Field, Labels, as_field, is_labelled
from fieldfit.inputs.frames import Coordinate, Frame
from fieldfit.sites import Grid, Points, Sites
from fieldfit.sites.points import find_lattice, regular_axis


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
    """The sites of an array of some `shape`, from coordinates that broadcast to it.

    Where each coordinate runs along its own axis at regular steps, they are a `Grid` in the order
    of the coordinates, rising on every axis, however the array is stored. Otherwise, `Points`.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        coordinates: Sequence[Coordinate],
        crs: str | None,
        like: Labels | None,
    ) -> None:
        for one in coordinates:
            if one.values.dtype.kind not in "fiuMm" or not np.isfinite(one.values).all():
                raise InputError(f"the coordinate {one.name} must hold finite numbers or dates")
        if like is None:
            self.frame = Frame.choose(coordinates, crs)
        else:
            self.frame = like.frame if isinstance(like, Placement) else Frame("plain")
            coordinates = self.frame.reproject(coordinates, crs) or coordinates
        self.shape, self.length_units = shape, self.frame.units
        self.coordinates = coordinates
        columns = self.frame.convert(coordinates)
        self._cells: tuple[Indices, ...] | None = None
        self.sites = self._grid(coordinates, columns) or self._points(coordinates, columns)

    def _grid(self, coordinates: Sequence[Coordinate], columns: list[Array]) -> Sites | None:
        if len(columns) != len(coordinates) or math.prod(
            column.size for column in columns
        ) != math.prod(self.shape):
            return None
        axes = []
        for given, column in zip(coordinates, columns, strict=True):
            axis = regular_axis(column.ravel(), rounding_of(given.values, column))
            if (
                axis is None
                or np.bincount(axis[2] if axis[2].max() < 8 * column.size else [0, 0]).max() > 1
            ):
                return None
            axes.append(axis)
        origin, spacing, indices = zip(*axes, strict=True)
        self._cells = tuple(
            index.reshape(column.shape) for index, column in zip(indices, columns, strict=True)
        )
        return Grid([int(index.max()) + 1 for index in indices], spacing, origin)

    def _points(self, coordinates: Sequence[Coordinate], columns: list[Array]) -> Sites:
        coords = np.column_stack(
            [np.broadcast_to(column, self.shape).ravel() for column in columns]
        )
        self.raster_shape = self.shape if sum(size > 1 for size in self.shape) > 1 else None
        if len(columns) == len(coordinates):
            precision = [
                rounding_of(one.values, column)
                for one, column in zip(coordinates, columns, strict=True)
            ]
            if found := find_lattice(coords, precision):  # the rows of a table, say
                grid, cells = found
                self._cells = tuple(
                    index.reshape(self.shape) for index in np.unravel_index(cells, grid.shape)
                )
                self.raster_shape = None
                return grid
        return Points(coords)

    def to_sites(self, array: Array) -> Array:
        """An array of `shape`, with any further axes last, on the sites."""
        rest = array.shape[len(self.shape) :]
        if self._cells is None:
            return array.reshape(-1, *rest)
        result = np.full(self.sites.shape + rest, np.nan)
        result[self._cells] = array
        return result

    def from_sites(self, array: Array) -> Array:
        if self._cells is None:
            return array.reshape(array.shape[:-1] + self.shape)
        cells: Any = (..., *self._cells)
        return np.asarray(array[cells])

    def field(self, values: Array) -> Field:
        return Field(self.to_sites(values), self.sites, self)

    @abstractmethod
    def wrap(self, array: Array) -> Any: ...

    def unwrap(self, name: str, values: Any) -> Array:
        if is_labelled(values) and (other := as_field(values, None, self)).labels.has_coordinates:
            if not _same_sites(other.sites, self.sites):
                raise InputError(
                    f"{name} must lie on the same sites, {self.sites}, not on {other.sites}"
                )
            return other.values
        array = real_array(name, getattr(values, "values", values))
        squeezed = tuple(size for size in self.shape if size > 1)
        for leading in (self.shape, squeezed):
            if array.shape[: len(leading)] == leading and array.ndim <= len(leading) + 1:
                return self.to_sites(array.reshape(self.shape + array.shape[len(leading) :]))
        raise InputError(f"{name} has shape {array.shape}, and the values {self.shape}")


def _same_sites(first: Sites, second: Sites) -> bool:
    if type(first) is not type(second) or (first.shape, first.dimension) != (
        second.shape,
        second.dimension,
    ):
        return False
    if isinstance(first, Grid) and isinstance(second, Grid):
        return all(
            abs(a - b).max() < 0.25 * step
            for a, b, step in zip(first.axes, second.axes, first.spacing, strict=True)
        )
    return bool(
        abs(first.coords - second.coords).max() <= 1e-5 * np.ptp(first.coords, axis=0).max()
    )
