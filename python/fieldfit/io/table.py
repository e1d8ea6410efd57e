"""A table from a file: which columns place the rows, and which holds the values."""

import contextlib
from typing import Any

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.inputs.columns import coordinate_columns, find_column, series_field, value_column
from fieldfit.inputs.field import Field, Labels
from fieldfit.inputs.frames import role_of
from fieldfit.io.cells import MISSING, decimal_marks, looks_numeric, parse_dates, parse_numbers
from fieldfit.sites import Sites


class Table:
    """What `read` gives for a table.

    Attributes
    ----------
    data
        The values, as a Series with NaN in the gaps.
    coordinates
        The coordinate columns by name, x first.
    """

    def __init__(
        self,
        cells: Any,
        variable: str | None,
        columns: tuple[str | None, ...],
        nodata: float | None,
        crs: str | None,
        sites_only: bool,
    ) -> None:
        self._cells, self.crs = cells, crs
        self._marks = decimal_marks(cells.iloc[:: 1 + len(cells) // 500].to_numpy().ravel())
        names = [
            name for name in cells.columns if variable is None or name.lower() != variable.lower()
        ]
        placed = (
            []
            if cells.shape[1] == 1 and not (sites_only or role_of(cells.columns[0]) == "time")
            else coordinate_columns(names, *columns[:2])
        )
        depth = (
            [find_column(names, columns[2], "column")]
            if columns[2]
            else [name for name in names if role_of(name) == "z"]
        )
        # A column z is the third coordinate only where x and y alone do not tell the rows apart.
        spare = sites_only or cells.shape[1] > 3
        if columns[2] or (len(placed) == 2 and spare and cells.duplicated(placed).mean() > 0.3):
            placed += depth[:1]
        self.coordinates = {name: self._coordinate(name, len(placed) == 1) for name in placed} or {
            "row": np.arange(len(cells))
        }
        name, values = None, np.full(len(cells), np.nan)
        if not sites_only:
            name = value_column(list(cells.columns), placed, variable, self._is_numeric)
            values = self.column(name)
            values[values == nodata] = np.nan
        self.data = require("pandas", "io").Series(values, name=name)

    def _text(self, name: str) -> Any:
        if list(self._cells.columns).count(name) > 1:
            raise InputError(f"more than one column is named {name!r}")
        return self._cells[name]

    def _is_numeric(self, name: str) -> bool:
        some = self._cells.iloc[
            :: 1 + len(self._cells) // 200, list(self._cells.columns).index(name)
        ]
        present = [cell for cell in some if cell.strip().lower() not in MISSING]
        return 2 * sum(map(looks_numeric, present)) > len(present)

    def column(self, name: str) -> Array:
        """Any column as numbers, such as a covariate."""
        return parse_numbers(
            self._text(find_column(list(self._cells.columns), name, "column")), self._marks
        )

    def _coordinate(self, name: str, may_be_dates: bool) -> Any:
        text = self._text(name)
        values = parse_dates(text) if may_be_dates else None
        values = self.column(name) if values is None else values
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"line {text.index[bad.argmax()]} has no {name}, so the row cannot be placed"
            )
        return values

    def __fieldfit_field__(self, frame: Labels | None) -> Field:
        return series_field(self.data, self.coordinates, frame, self.crs)

    @property
    def values(self) -> Array:
        return np.asarray(self.data)

    @property
    def sites(self) -> Sites:
        return self.__fieldfit_field__(None).sites

    def with_values(self, series: Any) -> Any:
        """The whole table, with this Series in place of the column of its name."""
        table = self._cells.copy()
        if "," in self._marks:
            for name in table.columns:
                with contextlib.suppress(InputError):  # then it is text
                    table[name] = self.column(name)
        table[series.name or "value"] = series.to_numpy()
        return table


def raster_as_rows(array: Any) -> Any:
    array = array.drop_vars([name for name, one in array.coords.items() if not one.ndim])
    return array.to_dataframe(array.name or "value").reset_index()
