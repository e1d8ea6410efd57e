"""Dates as tables spell them: in words, in compact digits, or over several columns."""

import re
import warnings
from typing import Any

import numpy as np

from fieldfit._support.extras import require
from fieldfit.inputs.spelling.cells import looks_numeric, refuse
from fieldfit.inputs.spelling.names import bare

_YEAR, _MONTH, _DAY = r"(?:1[6-9]|2[01])\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_COMPACT = {
    "%Y%m%d": _YEAR + _MONTH + _DAY,
    "%Y%m%d%H": _YEAR + _MONTH + _DAY + r"[0-2]\d",
    "%Y%m%d%H%M": _YEAR + _MONTH + _DAY + r"[0-2]\d[0-5]\d",
    "%Y%m%d%H%M%S": _YEAR + _MONTH + _DAY + r"[0-2]\d[0-5]\d[0-5]\d",
    "%Y%m": _YEAR + _MONTH,
    "%Y%j": _YEAR + r"[0-3]\d\d",
}
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([AaPp])?(?:\.?[Mm]\.?)?")
_PARTS = {
    "year": "year yr yyyy yy jahr",
    "month": "month mon mo mm monat",
    "day": "day dy dd da tag",
    "day of year": "doy dayofyear yday jday julianday",
    "hour": "hour hr hh stunde",
    "minute": "minute mn mi min",
    "second": "second sec ss",
}
_PART_OF = {name: part for part, names in _PARTS.items() for name in names.split()}


def part_of(name: object) -> str | None:
    """Which part of a date a column of this name holds."""
    return _PART_OF.get(bare(name))


def is_named_date(name: object) -> bool:
    return bool(re.search(r"date|datum|month|yyyy|period", bare(name)))


def looks_like_date(cell: str) -> bool:
    forms = (
        r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d|\d{4}-\d\d$|[A-Za-z]{3,9}[- ]\d+,? ?\d{4}"
    )
    return bool(re.match(forms, cell.strip()))


def is_clock(cell: Any) -> bool:
    return bool(_CLOCK.fullmatch(str(cell).strip()))


def _compact(column: Any, cells: Any) -> Any:
    """Dates from digits alone, which may have been saved as numbers; otherwise `None`."""
    digits = cells.str.replace(r"(?<=\d)[,.\s'](?=\d{3})|[.,]0$", "", regex=True)
    form = next((form for form, text in _COMPACT.items() if digits.str.fullmatch(text).all()), None)
    named = is_named_date(column.name)
    if form is None:
        if named and digits.str.fullmatch(rf"\d\d{_MONTH}{_DAY}").all():
            raise refuse(column, 0, "does not give the century; write dates as YYYY-MM-DD")
        return None
    dates = require("pandas", "io").to_datetime(digits, format=form, errors="coerce")
    if (
        form in ("%Y%m", "%Y%j") and not named
    ):  # then only a turn of the year tells them from counts
        steps = np.diff(np.unique(digits.astype("int64")))
        if dates.isna().any() or not len(steps) or steps.max() < 80 * steps.min():
            return None
    return dates


def _readings(cells: Any) -> tuple[list[Any], bool]:
    """With the day or the month first, as far as both can be; and whether the year is first."""
    pandas = require("pandas", "io")
    dotted = cells.str.match(r"\d{1,2}\.\d{1,2}\.").all()  # this spelling always has the day first
    year_first = bool(cells.str.match(r"\d{4}\D").all())
    form = "ISO8601" if cells.str.match(r"\d{4}-\d").all() else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return [
            pandas.to_datetime(cells, format=form, dayfirst=day_first, errors="coerce", utc=True)
            for day_first in ((False,) if year_first else (True,) if dotted else (False, True))
        ], year_first


def parse_dates(column: Any) -> tuple[Any, str | None] | None:
    """A column of text as datetime64 and any zone, or `None` if the cells are plain numbers."""
    pandas = require("pandas", "io")
    some = [cell.strip() for cell in column.iloc[:50]]
    numeric = all(map(looks_numeric, some))
    if numeric and min(map(len, some)) < 6:
        return None
    codes, texts = pandas.factorize(column.to_numpy())
    cells = pandas.Series(texts, dtype=object).str.strip()

    def check(bad: Any, why: str) -> None:
        if bad.any():
            raise refuse(column, int(np.asarray(bad)[codes].argmax()), why)

    if numeric:
        if (dates := _compact(column, cells)) is None:
            return None
        check(dates.isna(), "is not a date like the others")
        return dates.to_numpy()[codes], None
    # Some loggers end the day at 24:00.
    late = cells.str.contains(r"[ T]24:00(?::00)?$")
    readings, year_first = _readings(cells.str.replace(r"(?<=[ T])24(?=:00)", "00", regex=True))
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        check(
            min(readings, key=lambda one: one.isna().sum()).isna(), "is not a date like the others"
        )
    check(whole[0] != whole[-1], "could have the day or the month first; write dates as YYYY-MM-DD")
    if not year_first:
        check(~cells.str.contains(r"\d{4}"), "does not give the century; write dates as YYYY-MM-DD")
    zoned = cells.str.contains(r":\d\d(?:\.\d+)?\s*(?:Z|UTC|[-+]\d\d:?(?:\d\d)?)$").any()
    dates = whole[0].dt.tz_convert(None).to_numpy() + late.to_numpy() * np.timedelta64(1, "D")
    return dates[codes], "UTC" if zoned else None


def _duration(seconds: Any) -> Any:
    return np.rint(np.asarray(seconds, float) * 1e6).astype("int64").astype("timedelta64[us]")


def parse_clock(column: Any) -> Any:
    """Times of day, as "13:30", "1:30 PM", 1330 or 13, as durations."""
    codes, texts = require("pandas", "io").factorize(column.to_numpy())
    texts = [text.strip() for text in texts]
    if all(re.fullmatch(r"\d{1,6}(\.\d*)?", text) for text in texts):
        numbers = np.array(texts, float)
        if numbers.max() <= 24:
            return _duration(3600 * numbers)[codes]
        width = 4 if numbers.max() <= 2400 else 6
        texts = [":".join(re.findall("..", f"{number:0{width}.0f}")) for number in numbers]
    seconds = []
    for code, text in enumerate(texts):
        match = _CLOCK.fullmatch(text)
        if not match or int(match[1]) > 24 or int(match[2]) > 59:
            raise refuse(column, int(np.argmax(codes == code)), "is not a time of day")
        hour = int(match[1]) % 12 + 12 * (match[4] in "Pp") if match[4] else int(match[1])
        seconds.append(3600 * hour + 60 * int(match[2]) + float(match[3] or 0))
    return _duration(seconds)[codes]


def _whole_numbers(column: Any, low: int, high: int, what: str) -> Any:
    pandas, cells = require("pandas", "io"), column.str.strip()
    numbers = pandas.to_numeric(cells, errors="coerce")
    if what == "month" and numbers.isna().any():
        named = pandas.to_datetime(cells.str[:3], format="%b", errors="coerce")
        numbers = numbers.fillna(named.dt.month)
    if (bad := ~((numbers >= low) & (numbers <= high) & (numbers % 1 == 0))).any():
        raise refuse(column, int(bad.to_numpy().argmax()), f"is not a {what} from {low} to {high}")
    return numbers.to_numpy("int64")


def from_parts(parts: dict[str, Any]) -> Any:
    """Dates from columns of text: a year, and a month with any day or else a day of the year."""
    years = (_whole_numbers(parts["year"], 100, 9999, "year") - 1970).astype("datetime64[Y]")
    period, day = years, parts.get("day of year", parts.get("day"))
    if "month" in parts:
        period = years.astype("datetime64[M]") + _whole_numbers(parts["month"], 1, 12, "month") - 1
        day = parts.get("day")
    dates = period.astype("datetime64[D]")
    if day is not None:
        dates = dates + _whole_numbers(day, 1, 366, "day") - 1
        if (bad := dates.astype(period.dtype) != period).any():
            raise refuse(day, int(bad.argmax()), "is not a day of that month or year")
    return dates.astype("datetime64[s]")


def time_of_day(parts: dict[str, Any]) -> Any:
    """From columns of text: an hour or a clock time, and any minutes and seconds."""
    total = parse_clock(parts["hour"])
    for part, unit in (("minute", "m"), ("second", "s")):
        if part in parts:
            total = total + _whole_numbers(parts[part], 0, 60, part).astype(f"timedelta64[{unit}]")
    return total
