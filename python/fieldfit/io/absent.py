"""The rows that a regular series lacks, spelt like those that it has."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit._support.extras import require
from fieldfit.inputs.coordinates.axes import Months, choose_axis
from fieldfit.inputs.coordinates.places import Coordinate
from fieldfit.inputs.spelling.calendars import DAYS_PER_MONTH, STANDARD, as_dates
from fieldfit.inputs.tables.columns import Columns
from fieldfit.inputs.tables.keys import combined
from fieldfit.inputs.tables.roles import Arrangement
from fieldfit.io.files import check_rows
from fieldfit.sites.points import SPARSEST_LATTICE, regular_axis

_FORMS = {
    "stamp": "%Y-%m-%d|%Y%m%d|%Y%m|%Y%j|%Y%m%d%H|%Y%m%d%H%M|%Y%m%d%H%M%S"
    "|%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%Y-%m-%dT%H:%M:%SZ",
    "year": "%Y",
    "month": "%m|%b|%B",
    "day": "%d",
    "day of year": "%j",
    "hour": "%H|%H:%M|%H:%M:%S|%H%M|%H%M%S|%I:%M %p",
    "minute": "%M",
    "second": "%S",
}
_FALLBACKS = {"stamp": "%Y-%m-%d %H:%M:%S", "hour": "%H:%M:%S"}


def _absent(time: Coordinate) -> tuple[Any, Indices] | None:
    """The times that are lacking, and for each the row that it follows in time."""
    axis = choose_axis(time)
    days = axis.convert(time)
    if (
        len(days) < 3
        or (lattice := regular_axis(days, 1e-6 * float(np.ptp(days)) / len(days))) is None
    ):
        return None
    origin, step, cells = lattice
    levels, rows = np.unique(cells, return_index=True)
    # Irregular dates lie on the lattice of days too; a series has mostly single steps.
    if np.mean(np.diff(levels) == 1) < 0.5 or levels[-1] > SPARSEST_LATTICE * len(days):
        return None
    lacking = np.setdiff1d(np.arange(levels[-1]), levels)
    times: Array = origin + step * lacking
    if isinstance(axis, Months):
        times = axis.stamps_of(np.rint(times / DAYS_PER_MONTH).astype(np.intp))
    before = rows[np.searchsorted(levels, lacking) - 1]
    return as_dates(times, STANDARD) if time.is_dated else times, before


def _spelt(part: str, typed: Any, known: Any, new: Any, spelling: dict[str, Any]) -> Any:
    """`new` dates in the form in which the `known` ones were `typed`."""
    pandas = require("pandas", "io")
    step = 1 + len(known) // 100
    typed, known, new = (
        typed.str.strip().to_numpy()[::step],
        pandas.DatetimeIndex(known[::step]),
        pandas.DatetimeIndex(new),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        guessed = [
            pandas.tseries.api.guess_datetime_format(typed[0], first) for first in (False, True)
        ]
    for form in [*_FORMS[part].split("|"), *filter(None, guessed)]:
        for padding in (r"$^", r"^0+(?=\d)", r"(?<![\d:])0(?=\d)"):
            if [re.sub(padding, "", text) for text in known.strftime(form)] == list(typed):
                return [re.sub(padding, "", text) for text in new.strftime(form)]
    whole = (part == "hour" and "minute" in spelling) or (part == "stamp" and "hour" in spelling)
    return new.strftime(
        _FORMS[part].partition("|")[0] if whole or part not in _FALLBACKS else _FALLBACKS[part]
    )


def _new_rows(columns: Columns, found: Arrangement, rows: Indices, times: Any) -> Any:
    """With the times, and with what is the same in all the rows of their series."""
    pandas, own, time = require("pandas", "io"), columns.table.iloc[rows], found.place[0]
    new = own.iloc[np.zeros(len(times), int)].copy()
    for k, name in enumerate(columns.names):
        if len(np.unique(columns.codes(name)[rows])) > 1:
            new.isetitem(
                k, "" if columns.is_text(name) else own.iloc[:0, k].reindex(range(len(times))).array
            )
    for part, name in found.time.items():
        if not time.is_dated:
            new[name] = [f"{one:.12g}" for one in times] if columns.is_text(name) else times
        elif own[name].dtype.kind == "M":
            zone = own[name].dt.tz
            new[name] = pandas.DatetimeIndex(times, tz=zone and "UTC").astype(own[name].dtype)
        else:
            texts = pandas.Series(
                _spelt(part, columns.text(name).iloc[rows], time.values[rows], times, found.time)
            )
            new[name] = (
                texts.astype(own[name].dtype) if own[name].dtype.kind in "iu" else texts
            ).to_numpy()
    return new


def with_absent_rows(columns: Columns, found: Arrangement, value: Any) -> Columns:
    """Each series of the table gets the times of its regular step that it lacks."""
    time = found.place[0]
    if (
        len(found.place) > 1
        or not found.time
        or time.role != "time"
        or time.values.dtype.kind == "m"
    ):
        return columns
    layers = combined(*(key.values for key in found.keys), np.zeros(len(columns)))
    parts, places = [columns.table], [np.arange(len(columns), dtype=float)]
    for rows in np.split(np.argsort(layers, kind="stable"), np.cumsum(np.bincount(layers))[:-1]):
        own = dataclasses.replace(time, values=time.values[rows])
        if (absent := _absent(own)) is None or not len(absent[0]):
            continue
        times, before = absent
        check_rows(sum(map(len, parts)) + len(times), len(columns.names))
        new = _new_rows(columns, found, rows, times)
        new[value] = "" if columns.is_text(value) else np.nan
        falling = own.values[0] > own.values[-1]
        parts.append(new)
        places.append(rows[before] + (-1 if falling else 1) * np.linspace(0.25, 0.45, len(times)))
    if len(parts) == 1:
        return columns
    table = require("pandas", "io").concat(parts).iloc[np.argsort(np.concatenate(places))]
    return Columns(table, columns.levels, columns.stated_units, columns.geometry)
