"""Numbers and dates as people spell them. What could be read in two ways is refused."""

import contextlib
import re
from typing import Any

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.extras import require
from fieldfit._support.notices import warn
from fieldfit.errors import InputError

MISSING = frozenset("|na|n/a|nan|null|none|n.a.|#n/a|<na>|-|--|–|—|.|?".split("|"))  # noqa: SIM905
_CENSORED = re.compile(r"(?:[<>]=?|[≤≥])\s*(.+)")
_NO_LIMIT = re.compile(r"<?\s*(n\.?\s?d\.?|n/d|b\.?d\.?l?\.?|b?lo[dq]|m?dl|rl|trace|not detected)")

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


def refuse(column: Any, row: int, why: str) -> InputError:
    """`column` is a Series whose index numbers its lines or rows, and is named for which."""
    where = f"{column.index.name} {column.index[row]}"
    return InputError(f"{where}: {column.iloc[row]!r} in the column {column.name!r} {why}")


def is_numeric(cells: Any) -> bool:
    """Whether most of a sample of the cells that are not missing are numbers or limits."""
    present = [cell.strip() for cell in cells[:: 1 + len(cells) // 200]]
    present = [cell for cell in present if cell.lower() not in MISSING]
    present = present or [
        cell.strip() for cell in set(cells) if cell.strip().lower() not in MISSING
    ]
    numbers = sum(
        looks_numeric(cell.lstrip("<>=≤≥")) or bool(_NO_LIMIT.fullmatch(cell.lower()))
        for cell in present[:400]
    )
    return 2 * numbers > len(present[:400])


def with_decimal_point(cell: str, mark: str) -> str:
    """The same digits, without grouping."""
    digits = re.sub(rf"[^-+\deE{mark}]", "", re.sub("[dD]", "e", cell.translate(_TIDY)))
    return digits.replace(",", ".")


def _number(cell: str, marks: set[str]) -> float | str:
    """Or else why it is none."""
    if _NO_LIMIT.fullmatch(cell.lower()):
        return (
            "says that nothing was detected, which is not a gap, but gives no limit; write the "
            "limit, as in <0.5"
        )
    if not (own := _marks(cell)):
        return "is not a number; write a missing value as a blank or NA"
    if len(own) > 1 and re.search("[.,]", cell):
        own = marks or ({"."} if "." in cell else own)
        if len(own) > 1:
            return (
                "could have a decimal mark or a thousands mark; save it without grouping, with "
                "decimal points"
            )
    return float(with_decimal_point(cell, min(own)))


def parse_numbers(column: Any, marks_elsewhere: set[str]) -> Array:
    """A column of text. The rest of the table settles what 1,234 means."""
    cells = column.to_numpy()
    if "," not in marks_elsewhere:
        with contextlib.suppress(ValueError):
            return np.asarray(np.where(cells == "", "nan", cells).astype(float))
    codes, texts = require("pandas", "io").factorize(cells)
    texts = [text.translate(_TIDY).strip() for text in texts]
    limits = [_CENSORED.fullmatch(text) for text in texts]
    texts = [limit[1] if limit else text for text, limit in zip(texts, limits, strict=True)]
    marks = decimal_marks(texts) or marks_elsewhere
    values = np.full(len(texts), np.nan)
    for code, text in enumerate(texts):
        if text.lower() not in MISSING or limits[code]:
            if isinstance(number := _number(text, marks), str):
                raise refuse(column, int(np.argmax(codes == code)), number)
            values[code] = number
    if (censored := np.array([bool(limit) for limit in limits])[codes]).any():
        first = int(censored.argmax())
        warn(
            f"{censored.sum():,} values of {column.name!r} are limits of detection, such as "
            f"{cells[first].strip()!r} in {column.index.name} {column.index[first]}; each is taken "
            "at its limit"
        )
    return np.asarray(values[codes])
