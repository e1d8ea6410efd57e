"""Numbers and dates as people spell them. What could be read in two ways is refused."""

import re
import warnings
from typing import Any

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.extras import require
from fieldfit.errors import InputError

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "nan",
        "null",
        "none",
        "nd",
        "n.a.",
        "#n/a",
        "<na>",
        "-",
        "--",
        "–",
        "—",
        ".",
        "?",
    ]
)

_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})


def _number_form(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?")


_FORMS = {".": _number_form(".", ","), ",": _number_form(",", ".")}


def _marks(cell: str) -> set[str]:
    """The decimal marks with which the cell is a number."""
    return {mark for mark, form in _FORMS.items() if form.fullmatch(cell.translate(_TIDY).strip())}


def looks_numeric(cell: str) -> bool:
    return bool(_marks(cell))


def decimal_marks(cells: Any) -> set[str]:
    """Those that some cell leaves no doubt about."""
    return {mark for cell in cells if len(marks := _marks(cell)) == 1 for mark in marks}


def _refuse(column: Any, line: Any, why: str) -> InputError:
    return InputError(f"line {line}: {column[line]!r} in the column {column.name!r} {why}")


def parse_numbers(column: Any, marks_elsewhere: set[str]) -> Array:
    """A column of text, indexed by line. The rest of the table settles what 1,234 means."""
    cells = column.to_numpy()
    if "," not in marks_elsewhere:
        try:
            return np.asarray(np.where(cells == "", "nan", cells).astype(float))
        except ValueError:
            pass
    marks = decimal_marks(cells) or marks_elsewhere
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        cell = cell.translate(_TIDY).strip()
        if cell.lower() in MISSING:
            continue
        if not (own := _marks(cell)):
            raise _refuse(
                column,
                column.index[row],
                "is not a number; leave a missing value blank, or write NA",
            )
        if len(own) > 1 and re.search("[.,]", cell):
            own = marks or ({"."} if "." in cell else own)
            if len(own) > 1:
                raise _refuse(
                    column,
                    column.index[row],
                    "could have a decimal mark or a thousands mark; save it without grouping, with "
                    "decimal points",
                )
        mark = min(own)
        values[row] = float(
            re.sub(rf"[^-+\deE{mark}]", "", re.sub("[dD]", "e", cell)).replace(",", ".")
        )
    return values


def parse_dates(column: Any) -> Any:
    """Dates as datetime64, or `None` if the cells are plain numbers."""
    pandas, cells = require("pandas", "io"), column.str.strip()
    digits = cells.str.replace(r"(?<=\d)[,.\s'](?=\d{3})|[.,]0$", "", regex=True)  # as if a number
    compact = digits.str.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d").all()
    cells = digits if compact else cells
    if not compact and all(map(looks_numeric, cells.iloc[:50])):
        return None
    dotted = cells.str.match(r"\d{1,2}\.\d{1,2}\.").all()  # this spelling always has the day first
    year_first = compact or cells.str.match(r"\d{4}\D").all()
    readings = []
    for day_first in (False,) if year_first else (True,) if dotted else (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            iso = year_first and cells.str.match(r"\d{4}-").all()
            readings.append(
                pandas.to_datetime(
                    cells,
                    format="ISO8601" if iso else None,
                    dayfirst=day_first,
                    errors="coerce",
                    utc=True,
                )
            )
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        raise _refuse(
            column,
            min(readings, key=lambda one: one.isna().sum()).isna().idxmax(),
            "is not a date like the others",
        )
    if (differ := whole[0] != whole[-1]).any():
        raise _refuse(
            column,
            differ.idxmax(),
            "could have the day or the month first; write dates as YYYY-MM-DD",
        )
    if not year_first and not (full := cells.str.contains(r"\d{4}")).all():
        raise _refuse(column, full.idxmin(), "does not give the century; write dates as YYYY-MM-DD")
    return whole[0].dt.tz_convert(None).to_numpy()
