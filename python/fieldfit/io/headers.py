"""Where a sheet of text has its column names, and where its data start."""

import collections
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit.errors import InputError
from fieldfit.inputs.spelling.cells import looks_numeric
from fieldfit.inputs.spelling.dates import looks_like_date
from fieldfit.inputs.spelling.names import role_of
from fieldfit.inputs.tables.columns import Columns


def is_value(cell: str) -> bool:
    return looks_numeric(cell) or looks_like_date(cell)


@dataclass(frozen=True)
class Header:
    names: list[str] | None
    first: int
    """The first row of data, from 0."""
    units: list[str] | None = None
    """From a row of their own, below the names."""

    def names_for(self, width: int) -> list[str]:
        usual = {1: ["value"], 2: ["x", "value"], 3: ["x", "y", "value"]}
        return self.names or usual.get(width, [f"column{k + 1}" for k in range(width)])


def find_header(rows: list[list[str]], comments: list[bool]) -> Header:
    """The likeliest row of names, after any titles."""
    widths = collections.Counter(len(row) for row in rows if any(row))
    width = widths.most_common(1)[0][0] if widths else 1
    names, best, below = None, 0, None
    for number, (row, comment) in enumerate(zip(rows, comments, strict=True)):
        numbers = sum(map(is_value, row))
        roles = sum(role_of(cell) is not None for cell in row)
        # Below a line that names coordinates any number starts the data, so no row is lost.
        enough = 1 if best > width else min(2, width) if len(row) >= width else math.inf
        if numbers >= enough and not comment and (best > width or not roles):
            return Header(names, number, below if names else None)
        merit = (sum(map(bool, row)) + width * roles) * (len(row) >= width - 1)
        if merit and merit >= best:
            names, best, below = row, merit, None
        elif names and len(row) == len(names) and any(row) and not comment:
            below = below or row
    raise InputError("no rows of numbers were found below its header")


def as_columns(table: Any, names: list[str], header: Header) -> Columns:
    """Without empty rows and empty nameless columns. In a single column a blank is a gap."""
    filled = table.to_numpy() != ""
    kept = filled.any(axis=1)
    if len(names) == 1 and kept.any() and kept[1::2].any():  # unless every other line is blank
        kept = np.arange(len(kept)) <= np.flatnonzero(kept)[-1]
    table = table if kept.all() else table.iloc[kept]
    table.columns = [re.sub(r"^'(?=[-=+@])", "", name) for name in names]
    stated = zip(table.columns, header.units or (), strict=False)
    units = {name: unit.strip("[]() ") for name, unit in stated if unit.strip("[]()- ")}
    return Columns(
        table.loc[:, [bool(n) or bool(filled[:, k].any()) for k, n in enumerate(names)]],
        units=units,
    )
