"""Dates in periods, such as months."""

from typing import Any

import numpy as np

from fieldfit._support.checks import Indices
from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.inputs.coordinates.places import Coordinate
from fieldfit.inputs.spelling.calendars import is_duration

ALL_TIME = "all"


def split_period(over: Any) -> tuple[Any, Any]:
    """The zones and the frequency that `over` asks for. Either may be `None`."""
    parts = list(over) if isinstance(over, tuple | list) and len(over) == 2 else [over]
    if not (periods := [one for one in parts if is_duration(one)]):
        return over, None
    if len(periods) > 1:
        raise InputError(f"over= takes one period of time, not {over!r}")
    return next((one for one in parts if one is not periods[0]), None), periods[0]


def periods_of(line: Coordinate, frequency: Any) -> tuple[Indices, Any]:
    """For each value the number of its period, or -1; and the labels that pandas gives them.

    Days begin at midnight in the data's own time zone.
    """
    pandas, dates = require("pandas", "io"), line.dates()
    if dates is None and frequency != ALL_TIME:
        raise InputError(f"{frequency!r} is a period of time, and {line.name} holds no dates")
    known = np.flatnonzero(~line.lacking.ravel())
    values = np.ravel(line.values if dates is None else dates)[known]
    order, codes = np.argsort(values, kind="stable"), np.full(line.values.size, -1, np.intp)
    index = (
        require("xarray", "io").CFTimeIndex(values[order])
        if values.dtype == object
        else pandas.Index(values[order])
    )
    index = index.tz_localize("UTC").tz_convert(line.zone) if line.zone else index
    if frequency == ALL_TIME:
        codes[known] = 0
        return codes, index[:1]
    step = pandas.Timedelta(frequency) if isinstance(frequency, np.timedelta64) else frequency
    try:
        if values.dtype == object:
            ones = require("xarray", "io").DataArray(np.ones(len(index)), [("time", index)])
            counts = ones.resample(time=step).sum().fillna(0).to_series()
        else:
            counts = pandas.Series(1, index).resample(step).sum()
    except (ValueError, TypeError) as error:
        raise InputError(f"{frequency!r} is no frequency, such as '1D' or '1MS': {error}") from None
    codes[known[order]] = np.repeat(np.arange(len(counts)), counts.to_numpy().astype(np.intp))
    return codes, counts.index
