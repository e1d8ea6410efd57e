"""A table's columns, typed or still text, as numbers, dates and keys."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, Indices, real_array
from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.inputs.coordinates.places import Coordinate, plain_values
from fieldfit.inputs.spelling import cells, dates
from fieldfit.inputs.spelling.calendars import calendar_of
from fieldfit.inputs.spelling.names import role_of, units_in


class Columns:
    """Each is parsed only when it is asked for, so that those of no use are never refused.

    Parameters
    ----------
    table
        A DataFrame whose index numbers its lines or rows, and is named for which.
    levels
        The columns that were an index.
    units
        By column, where the table states them apart from its names.
    geometry
        The columns that hold the coordinates of a geometry's points.
    """

    def __init__(
        self,
        table: Any,
        levels: Sequence[Any] = (),
        units: Mapping[Any, str] | None = None,
        geometry: Sequence[Any] = (),
    ) -> None:
        self.table, self.levels, self.geometry = table, list(levels), list(geometry)
        self.names: list[Any] = list(table.columns)
        self.stated_units = dict(units or {})
        self._numbers: dict[Any, Array] = {}

    def __len__(self) -> int:
        return len(self.table)

    def taken(self, rows: Indices) -> "Columns":
        return Columns(self.table.iloc[rows], self.levels, self.stated_units, self.geometry)

    def where(self, row: int) -> str:
        return f"{self.table.index.name} {self.table.index[row]}"

    def units(self, name: Any) -> str | None:
        return units_in(name) or self.stated_units.get(name)

    def raw(self, name: Any) -> Any:
        if self.names.count(name) > 1:
            raise InputError(f"more than one column is named {name!r}")
        return self.table[name]

    def _first(self, name: Any) -> Any:
        return self.table.iloc[:, self.names.index(name)]

    def is_text(self, name: Any) -> bool:
        column = self._first(name)
        if column.dtype.kind not in "OUT":
            return False
        some = column.iloc[:: 1 + len(column) // 200].dropna()
        return any(isinstance(cell, str) for cell in some) or not len(some)

    def text(self, name: Any) -> Any:
        """With "" for what is missing."""
        return self._as_text(self.raw(name))

    @staticmethod
    def _as_text(column: Any) -> Any:
        if (
            column.dtype == object
            and require("pandas", "io").api.types.infer_dtype(column, False) == "string"
        ):
            return column
        return column.astype(object).where(column.notna(), "").map(str).astype(object)

    @functools.cached_property
    def marks(self) -> set[str]:
        """The decimal marks that a sample of the whole table leaves no doubt about."""
        some = self.table.iloc[:: 1 + len(self) // 500].to_numpy(object).ravel()
        return cells.decimal_marks(cell for cell in some if isinstance(cell, str))

    def is_numeric(self, name: Any) -> bool:
        if self.is_text(name):
            return cells.is_numeric(self._as_text(self._first(name)).to_numpy())
        column = self._first(name)
        return str(column.dtype) != "category" and plain_values(column)[0].dtype.kind in "fiu"

    def is_dated(self, name: Any) -> bool:
        """Whether it holds dates, typed or in words."""
        if self.is_text(name):
            some = self._as_text(self._first(name).iloc[:: 1 + len(self) // 20])
            return bool(2 * sum(map(dates.looks_like_date, some)) > len(some))
        values = plain_values(self._first(name).iloc[:20])[0]
        return values.dtype.kind == "m" or calendar_of(values) is not None

    def numbers(self, name: Any) -> Array:
        if name not in self._numbers:
            if self.is_text(name):
                self._numbers[name] = cells.parse_numbers(self.text(name), self.marks)
            else:
                self._numbers[name] = real_array(str(name), plain_values(self.raw(name))[0])
        return self._numbers[name]

    def codes(self, name: Any) -> Indices:
        """Equal cells get equal numbers, from 0."""
        column = self._first(name)
        column = (
            column.map(repr) if isinstance(column.iloc[0], list | dict | np.ndarray) else column
        )
        return np.asarray(column.factorize(use_na_sentinel=False)[0], np.intp)

    def coordinate(self, name: Any, may_be_dates: bool = False) -> Coordinate:
        """Numbers, or dates. No row may lack one."""
        role, zone = role_of(name), None
        if not self.is_text(name):
            values, zone = plain_values(self.raw(name))
            compact = values.dtype.kind in "fiu" and role == "time" and np.nanmin(values) > 1e5
            found = dates.parse_dates(self.text(name)) if may_be_dates and compact else None
        else:
            self._refuse_blanks(name, self.text(name).to_numpy() == "")
            found = dates.parse_dates(self.text(name)) if may_be_dates else None
            values = None if found else self.numbers(name)
        if found:
            values, zone = found
        if values.dtype.kind in "fMm":
            self._refuse_blanks(name, ~np.isfinite(values))
        coordinate = Coordinate(str(name), values, role, self.units(name), None, zone)
        return (
            dataclasses.replace(coordinate, role="time", units=None)
            if coordinate.is_dated
            else coordinate
        )

    def _refuse_blanks(self, name: Any, blank: Any) -> None:
        if blank.any():
            raise InputError(
                f"{self.where(blank.argmax())} has no {name}, so the row cannot be placed"
            )
