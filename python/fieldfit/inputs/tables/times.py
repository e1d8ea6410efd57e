"""Which columns of a table spell its time."""

import dataclasses
from typing import Any

import numpy as np

from fieldfit.errors import InputError
from fieldfit.inputs.coordinates.places import Coordinate
from fieldfit.inputs.spelling import dates
from fieldfit.inputs.spelling.names import bare, role_of
from fieldfit.inputs.tables.columns import Columns


def _parts(columns: Columns, names: list[Any]) -> dict[str, Any]:
    """By part of a date, its column. A clock time counts as the hour."""
    parts: dict[str, Any] = {}
    for name in names:
        part = dates.part_of(name)
        if bare(name) == "mm" and "month" in parts:  # as in YY MM DD hh mm
            part = "minute"
        if not columns.is_dated(name) and (
            dates.is_clock(columns.table.iloc[0, columns.names.index(name)])
            or bare(name) in ("time", "hhmm")
        ):
            part = "hour"
        if part:
            parts.setdefault(part, name)
    # A column "min" is as often a minimum.
    if bare(parts.get("minute")) == "min" and any(bare(name) == "max" for name in names):
        del parts["minute"]
    return parts


def _stamp(columns: Columns, names: list[Any]) -> Any:
    """The one column that holds whole dates, or else numbers that count time."""
    named = [name for name in names if role_of(name) == "time"]
    dated = [name for name in names if columns.is_dated(name)]
    for choice in (
        [name for name in dated if name in columns.levels],
        [name for name in dated if name in named],
        dated,
        [name for name in named if dates.is_named_date(name)],
        [name for name in named if len(bare(name)) > 1],
        named,
        [name for name in names if dates.is_named_date(name) and not dates.part_of(name)],
    ):
        if len(choice) == 1:
            return choice[0]
        if choice:
            levels = [columns.codes(name).max() for name in choice]
            if levels.count(max(levels)) == 1 and set(choice) <= set(dated):
                return choice[int(np.argmax(levels))]  # a date beside a date with its time
            raise InputError(
                f"the columns {' and '.join(map(str, choice))} could be the same coordinate; "
                "choose with x="
            )
    return None


def time_columns(columns: Columns, names: list[Any], stamp: Any = None) -> dict[str, Any]:
    """By part, or as "stamp", the columns among `names` that together give each row's time."""
    parts = _parts(columns, [name for name in names if name != stamp])
    clock: dict[str, Any] = {
        part: parts[part] for part in ("hour", "minute", "second") if part in parts
    }
    clock = clock if "hour" in clock else {}
    has_dates = any(columns.is_dated(name) for name in names)
    if "year" in parts and stamp in (None, parts["year"]) and not has_dates:
        days: dict[str, Any] = {
            part: parts[part] for part in ("month", "day", "day of year") if part in parts
        }
        if days:
            return {"year": parts["year"], **days, **(clock if set(days) != {"month"} else {})}
    stamp = _stamp(columns, names) if stamp is None else stamp
    if stamp is None:
        return {}
    is_date = columns.is_dated(stamp) or dates.is_named_date(stamp) or dates.part_of(stamp) == "day"
    return {"stamp": stamp} | (clock if is_date and stamp not in clock.values() else {})


def time_of(columns: Columns, spelling: dict[str, Any]) -> Coordinate:
    texts = {part: columns.text(name) for part, name in spelling.items() if part != "stamp"}
    if "stamp" in spelling:
        time = columns.coordinate(spelling["stamp"], may_be_dates=True)
    else:
        time = Coordinate("date", dates.from_parts(texts), "time")
    if "hour" not in texts:
        return time
    if time.values.dtype.kind != "M":  # days that are counted, as a spreadsheet's are
        whole = time.values.dtype.kind in "fiu" and not (time.values % 1).any()
        part = dates.time_of_day(texts) / np.timedelta64(1, "D") if whole else None
        return dataclasses.replace(time, values=time.values + part) if whole else time
    if (time.values != time.values.astype("datetime64[D]")).any() and time.zone is None:
        return time  # the stamps have their own times of day
    return dataclasses.replace(time, values=time.values + dates.time_of_day(texts))
