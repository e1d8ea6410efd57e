"""A stack at other dates or depths: empty layers are added, and those asked for come back."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, Indices, Mask
from fieldfit._support.extras import require
from fieldfit._support.notices import warn
from fieldfit.errors import InputError
from fieldfit.inputs.coordinates.axes import choose_axis
from fieldfit.inputs.coordinates.placement import Placement
from fieldfit.inputs.coordinates.places import Coordinate, plain_values
from fieldfit.inputs.cubes.arrays import ArraySource, ArrayStack, layer_of
from fieldfit.inputs.cubes.packing import like
from fieldfit.inputs.field import Field, library_of
from fieldfit.inputs.reading import locate_layers, source_of
from fieldfit.inputs.source import Layers, Layout, Source, Stack
from fieldfit.inputs.spelling import calendars
from fieldfit.inputs.spelling.names import listed
from fieldfit.inputs.tables.keys import combined
from fieldfit.inputs.tables.rows import as_rows
from fieldfit.inputs.variables import Single, VariableStack


def _bare_dates(at: Any, line: Coordinate) -> Any:
    """If `at` is no more than values of this coordinate, those."""
    if hasattr(at, "dims"):
        is_line = (
            tuple(at.dims) == (line.name,) or getattr(at, "dtype", np.dtype(float)).kind in "MO"
        )
        at = at.values if is_line and at.ndim <= 1 else None
    elif not isinstance(at, str | list | tuple | np.ndarray | np.generic) and not hasattr(
        at, "year"
    ):
        is_index = library_of(at) == "pandas" and not hasattr(at, "index")
        at = at if is_index or getattr(getattr(at, "dtype", None), "kind", "") == "M" else None
    if at is None or np.ndim(at) > 1:
        return None
    index = require("pandas", "io").Index(at if np.ndim(at) else [at])
    return index if line.is_dated or index.dtype.kind in "fiu" else None


def _as_coordinate(index: Any, line: Coordinate) -> Coordinate:
    """In the data's calendar and zone."""
    if not len(index) or index.hasnans:
        raise InputError(f"at= must give at least one {line.name}, and none may be missing")
    if (
        line.is_dated
        and line.values.dtype.kind != "m"
        and not calendars.calendar_of(index.to_numpy())
    ):
        if index.dtype.kind in "fiu":
            raise InputError(f"the data's {line.name} holds dates, so at= must hold dates too")
        try:
            index = require("pandas", "io").to_datetime(index)
        except (ValueError, TypeError) as error:
            raise InputError(f"at= cannot be read as dates: {error}") from None
    values, zone = plain_values(index)
    choose_axis(line).convert(dataclasses.replace(line, values=values, zone=zone))  # its checks
    if line.values.dtype == object:
        calendar = str(calendars.calendar_of(line.values))
        values = calendars.as_dates(calendars.as_days(values, calendar), calendar)
    return dataclasses.replace(line, values=values)


def _labels(asked: Coordinate) -> Any:
    index = require("pandas", "io").Index(asked.values)
    return index.tz_localize("UTC").tz_convert(asked.zone) if asked.zone else index


def _at(layers: Layers, rows: Indices, asked: Coordinate, places: Indices) -> Layers:
    """These of the layers, each moved to a place among the asked dates."""
    keys, lines = layers.keys.iloc[rows].reset_index(drop=True), []
    keys[layers.key_of(asked)] = _labels(asked)[places]
    for one in layers.lines:
        values = asked.values[places] if one.name == asked.name else one.values[rows]
        lines.append(dataclasses.replace(one, values=values))
    return Layers(keys, (len(rows),), tuple(lines), layers.counted)


def quantities_of(parts: Sequence[Layers], line: Coordinate) -> Indices:
    """For the layers of each part in turn, a number that those of one quantity share."""
    keys = require("pandas", "io").concat([one.keys for one in parts])
    others = [keys[key].to_numpy() for key in keys if key != parts[0].key_of(line)]
    return combined(np.zeros(len(keys)), *others)


class _AllRows(Stack):
    """A long table with a row for each site in each layer."""

    def __init__(self, field: Field, layers: Layers) -> None:
        self.field, self.layers = field, layers

    def values(self, layer: int) -> Array:
        return self.field.values

    def wrap(self, array: Array) -> Any:
        labels, pandas = self.field.labels, require("pandas", "io")
        assert isinstance(labels, Placement)
        sites = pandas.DataFrame({one.name: one.values for one in labels.places.coordinates})
        rows = pandas.Series(
            np.nan, pandas.MultiIndex.from_frame(self.layers.keys.merge(sites, "cross"))
        )
        rows.name, rows.attrs = labels.template.name, labels.template.attrs
        values = labels.from_sites(array)
        return as_rows(rows, values.reshape(*values.shape[:-2], -1))

    def part_of_result(self, result: Any, layer: int) -> Any:
        rows = self.field.labels.template.index
        return result.iloc[layer * len(rows) : (layer + 1) * len(rows)].set_axis(rows)

    def per_layer(self, words: Any) -> Any:
        keys = self.layers.keys
        return keys.assign(status=words).set_index(list(keys))["status"]


def emptied(stack: Stack, asked: Coordinate) -> Stack:
    """With the asked dates in place of its own."""
    if isinstance(stack, VariableStack):
        key = stack.layers.key_of(asked)
        whole = None if stack.whole is None else stack.whole.drop_dims(key, errors="ignore")
        return VariableStack({k: emptied(one, asked) for k, one in stack.stacks.items()}, whole)
    count, dim = len(asked.values), stack.layers.key_of(asked)
    if isinstance(stack, ArrayStack):
        array = stack.array
        blank = like(array, np.broadcast_to(np.nan, array.shape)).isel({dim: 0}, drop=True)
        blank = blank.expand_dims({dim: count}, array.dims.index(dim))
        blank = blank.assign_coords({asked.name: (dim, _labels(asked), array[asked.name].attrs)})
        blank.encoding = {k: one for k, one in array.encoding.items() if "chunk" not in k}
        return ArrayStack(blank)
    line = next(one for one in stack.layers.lines if one.name == asked.name)
    firsts = np.unique(quantities_of([stack.layers], line), return_index=True)[1]
    rows, places = np.tile(firsts, count), np.repeat(np.arange(count), len(firsts))
    return _AllRows(stack.field, _at(stack.layers, rows, asked, places))


class _Shown(Layout):
    """Of all the layers, those that a layout has."""

    def __init__(self, layout: Layout, stack: "Redated") -> None:
        self._layout, self._stack, self.layers, self.field = (
            layout,
            stack,
            stack.layers,
            layout.field,
        )

    def _place(self, layer: int) -> int | None:
        places = np.flatnonzero(self._stack.shown == layer)
        return int(places[0]) if len(places) else None

    def present(self, layer: int) -> Mask | None:
        if (place := self._place(layer)) is not None:
            return self._layout.present(place)
        return None if self._layout.present(0) is None else np.zeros(self.field.sites.shape, bool)

    def part(self, thing: Any, layer: int) -> Any:
        if library_of(thing) == "xarray":
            return self._stack.part(thing, layer)
        return self._layout.part(thing, self._place(layer) or 0)

    def part_of_result(self, result: Any, layer: int) -> Any:
        return self._layout.part_of_result(result, self._place(layer) or 0)

    def wrap(self, array: Array) -> Any:
        return self._layout.wrap(array.take(self._stack.shown, -1 - len(self.field.sites.shape)))


class Redated(Stack):
    """The given layers, and then an empty one for each new date of each quantity.

    Attributes
    ----------
    result
        The layout of the asked dates alone.
    shown
        The layers that were asked for, in the order of the result's.
    """

    def __init__(self, given: Stack, line: Coordinate, asked: Coordinate) -> None:
        self._given, self.result, self.field = given, emptied(given, asked), given.field
        old, new, pandas = given.layers, self.result.layers, require("pandas", "io")
        wanted = next((k for k in new.lines if k.name == line.name), None)
        dates = wanted.values if wanted else np.repeat(asked.values, len(new))
        keys = pandas.concat([old.keys, new.keys], ignore_index=True)
        times, quantities = np.concatenate([line.values, dates]), quantities_of([old, new], line)
        _, firsts, codes = np.unique(combined(quantities, times), True, True)
        added = np.sort(firsts[firsts >= len(old)])
        kept = np.append(np.arange(len(old)), added)
        days = choose_axis(line).convert(dataclasses.replace(line, values=times))
        own, others = days[: len(old)], days[len(old) :]
        if (np.maximum(own.min() - others, others - own.max()) > np.ptp(own)).all():
            warn(
                f"every {line.name} of at= lies far outside the data's, so its fill is little "
                "more than their mean"
            )
        self.shown = np.searchsorted(kept, firsts[codes[len(old) :]])
        self._likes = np.unique(quantities, return_index=True)[1][quantities[kept]]
        lines = (
            dataclasses.replace(k, values=times[kept] if k is line else k.values[self._likes])
            for k in old.lines
        )
        self.layers = Layers(
            keys.iloc[kept].reset_index(drop=True), kept.shape, tuple(lines), old.counted
        )

    def is_added(self, layer: int) -> bool:
        return layer >= len(self._given.layers)

    def values(self, layer: int) -> Array:
        return (
            np.full(self.field.sites.shape, np.nan)
            if self.is_added(layer)
            else self._given.values(layer)
        )

    def field_of(self, layer: int) -> Field:
        return self._given.field_of(int(self._likes[layer]))

    def part(self, thing: Any, layer: int) -> Any:
        if not self.is_added(layer):
            return self._given.part(thing, layer)
        if library_of(thing) == "xarray":
            return layer_of(thing, self.layers, layer)
        if self._given.part(thing, 0) is not thing:
            raise InputError(
                "a mask or a covariate has a value for each of the data's own dates, and none for "
                "those of at=; give it as a DataArray that has both"
            )
        return thing

    def wrap(self, array: Array) -> Any:
        return _Shown(self.result, self).wrap(array)

    def per_layer(self, words: Any) -> Any:
        return self.result.per_layer(words[self.shown])

    def with_the_rest(self, result: Any) -> Any:
        """What has no dates comes along."""
        result = self.result.with_the_rest(result)
        whole = self._given.whole if isinstance(self._given, VariableStack) else None
        if (
            lost := []
            if whole is None
            else [name for name in whole.data_vars if name not in result]
        ):
            warn(f"{listed(lost)} cannot be given at other dates, so the result lacks it")
        return result

    def indices(self) -> dict[tuple[int, ...], int]:
        return dict(zip(np.ndindex(self.result.layers.shape), self.shown.tolist(), strict=True))

    def part_of_result(self, result: Any, layer: int) -> Any:
        return _Shown(self.result, self).part_of_result(result, layer)


def targets_of(stack: Stack, at: Any) -> Layout:
    """At other sites."""
    if isinstance(stack, Redated):
        return _Shown(locate_layers(at, stack.result), stack)
    return locate_layers(at, stack)


def in_one_field(source: Source, at: Any) -> Any:
    """Where the time is a field's third coordinate, bare dates as a cube of targets."""
    layers = source.layers() if at is not None and source.dimension() > 1 else None
    line = layers.time_line() if layers else None
    if line and isinstance(source, ArraySource) and (index := _bare_dates(at, line)) is not None:
        cube = emptied(source.stack(), _as_coordinate(index, line))
        assert isinstance(cube, ArrayStack)
        return cube.array
    kind = getattr(getattr(at, "dtype", None), "kind", "")
    if kind == "M" and source.dimension() > 1:
        raise InputError(
            "at= holds only dates, which needs a raster with several; give the sites too"
        )
    return at


def redated(stack: Stack, at: Any) -> tuple[Stack, Any]:
    """If `at` asks for other dates: the stack with those, and any sites that it asks for too."""
    if at is None or isinstance(stack, Single) or (line := stack.layers.time_line()) is None:
        return stack, at
    if (index := _bare_dates(at, line)) is not None:
        return Redated(stack, line, _as_coordinate(index, line)), None
    source = source_of(at)
    if (own := source.key_like(line.name, stack.layers) if source else None) is None:
        return stack, at
    dates = _as_coordinate(
        _labels(dataclasses.replace(own, values=own.values.ravel())).unique(), line
    )
    is_table, known = (
        not isinstance(source, ArraySource),
        require("pandas", "io").unique(line.values),
    )
    if np.isin(dates.values, known).all() if is_table else np.array_equal(dates.values, known):
        return stack, at
    return Redated(stack, line, dates), at
