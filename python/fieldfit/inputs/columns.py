"""pandas' Series and DataFrame as a field."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, real_array
from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.inputs.field import Field, Labels
from fieldfit.inputs.frames import Coordinate, role_of
from fieldfit.inputs.placement import Placement

_IDENTIFIER = re.compile(r"|id|fid|index|no|nr|row|station|site|objectid|.*[_ .]id|unnamed.*")


def find_column(names: Sequence[Any], wanted: str, what: str) -> Any:
    for same in (
        lambda name: name == wanted,
        lambda name: str(name).lower() == wanted.strip().lower(),
    ):
        if len(found := [name for name in names if same(name)]) == 1:
            return found[0]
    raise InputError(
        f"there is no single {what} named {wanted!r}; the choices are {', '.join(map(str, names))}"
    )


def coordinate_columns(
    names: Sequence[Any], x: str | None = None, y: str | None = None
) -> list[Any]:
    """The columns that place the rows, x before y: those asked for, or those that look the part."""
    given = [find_column(names, one, "column") if one else None for one in (x, y)]
    roles: dict[str | None, list[Any]] = {}
    for name in names:
        roles.setdefault(role_of(name), []).append(name)
    if x and y:
        return given
    if (
        "time" in roles
        and len(dates := [name for name in roles["time"] if "date" in str(name).lower()]) == 1
    ):
        roles["time"] = dates
    for wanted in (("x", "y"), ("lon", "lat"), ("time",), ("x",)):
        options = [
            [chosen] if chosen else roles.get(role, [])
            for chosen, role in zip(given, wanted, strict=False)
        ]
        if all(options) and len(wanted) > bool(y):
            if ambiguous := [option for option in options if len(option) > 1]:
                raise InputError(
                    f"the columns {' and '.join(map(str, ambiguous[0]))} could be the same "
                    "coordinate; choose with --x and --y"
                )
            if len({option[0] for option in options}) == len(options):
                return [option[0] for option in options]
    raise InputError(
        f"no coordinates were found among the columns {', '.join(map(str, names))}; name them with "
        "--x and --y"
    )


def value_column(
    names: Sequence[Any],
    coordinates: Sequence[Any],
    wanted: str | None,
    numeric: Callable[[Any], bool],
) -> Any:
    others = [name for name in names if name not in coordinates]
    if wanted is not None:
        return find_column(others, wanted, "value column")
    candidates = [
        name for name in others if numeric(name) and not _IDENTIFIER.fullmatch(str(name).lower())
    ]
    if len(candidates := candidates or others) != 1:
        found = (
            f"choose one with --variable: {', '.join(map(str, candidates))}"
            if candidates
            else "it has only coordinates"
        )
        raise InputError(
            f"the table has {len(candidates)} columns that could be the values; {found}"
        )
    return candidates[0]


def units_in(name: object) -> str | None:
    match = re.search(r"[(\[]([^()\[\]]+)[)\]]\s*$", str(name))
    return match[1] if match else None


def _plain(column: Any) -> Any:
    """A column or an index as a NumPy array of numbers, or of dates in UTC."""
    pandas = require("pandas", "io")
    index = pandas.Index(column)
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    if index.dtype.kind in "fiub" and not isinstance(index.dtype, np.dtype):  # nullable numbers
        return index.to_numpy(float, na_value=np.nan)
    return index.to_numpy()


class SeriesLabels(Placement):
    def __init__(
        self, series: Any, columns: dict[Any, Any], frame: Labels | None, crs: str | None = None
    ) -> None:
        coordinates = [
            Coordinate(str(name), _plain(column), role_of(name), units_in(name))
            for name, column in columns.items()
        ]
        super().__init__(series.shape, coordinates, crs, frame)
        self.index, self._name, self._attrs = series.index, series.name, series.attrs
        self.name = None if series.name is None else str(series.name)
        self.units = series.attrs.get("units") or units_in(series.name)

    def wrap(self, array: Array) -> Any:
        pandas, values = require("pandas", "io"), self.from_sites(array)
        if values.ndim > 1:  # samples, as rows
            return pandas.DataFrame(values, columns=self.index)
        result = pandas.Series(values, self.index, name=self._name)
        result.attrs = self._attrs
        return result

    def unwrap(self, name: str, values: Any) -> Array:
        same_rows = hasattr(values, "iloc") and values.index.equals(self.index)
        return super().unwrap(name, values.to_numpy() if same_rows else values)


def series_field(
    series: Any, columns: dict[Any, Any], frame: Labels | None, crs: str | None = None
) -> Field:
    if not len(series):
        raise InputError("there are no rows")
    return SeriesLabels(series, columns, frame, crs).field(real_array("values", _plain(series)))


def pandas_field(data: Any, frame: Labels | None) -> Field:
    """A Series on its index, or a DataFrame with coordinate columns. Targets need no values."""
    pandas = require("pandas", "io")
    if isinstance(data, pandas.Index):
        data = pandas.Series(np.nan, data)
    if isinstance(data, pandas.Series):
        index = data.index
        if index.nlevels == 1:
            return series_field(data, {index.name or "index": index}, frame)
        return series_field(
            data,
            {name: index.get_level_values(name) for name in coordinate_columns(index.names)},
            frame,
        )
    if not isinstance(data, pandas.DataFrame):
        raise InputError(f"values must be a Series or a DataFrame, not a {type(data).__name__}")
    names = list(data.columns)
    if len(names) == 1 and not role_of(names[0]):
        return pandas_field(data[names[0]], frame)
    coordinates = coordinate_columns(names)
    if frame is None:
        series = data[
            value_column(names, coordinates, None, lambda name: data[name].dtype.kind in "fiu")
        ]
    else:
        series = pandas.Series(np.nan, data.index, name=frame.name)
    return series_field(series, {name: data[name] for name in coordinates}, frame)
