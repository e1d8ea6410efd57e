"""Excel's workbooks, through python-calamine."""

import datetime
import re
import zipfile
from pathlib import Path
from typing import Any

from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.inputs.spelling.names import find_name, listed
from fieldfit.inputs.tables.columns import Columns
from fieldfit.io.archives import check_members
from fieldfit.io.files import check_rows
from fieldfit.io.headers import as_columns, find_header

_SAMPLE_ROWS = 300


def _check_extent(path: Path) -> None:
    """A sheet is read as one dense block, which a single far cell can make huge."""
    with zipfile.ZipFile(path) as archive:
        check_members(path, archive)
        for name in archive.namelist():
            if not name.lower().endswith(".xml"):
                continue
            rows, letters, content = 0, b"", archive.read(name)
            for cell in re.finditer(rb"""[<:]c\s[^>]*?\br=["']([A-Za-z]+)(\d+)""", content):
                rows = max(rows, int(cell[2]))
                letters = max(letters, cell[1].upper().rjust(8))
            columns = sum((sign - 64) * 26**k for k, sign in enumerate(letters.strip()[::-1]))
            check_rows(rows, columns)


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    return str(cell)


def read(path: Path, sheet: str | None) -> Columns:
    calamine, pandas = require("python_calamine", "io"), require("pandas", "io")
    if zipfile.is_zipfile(path):
        _check_extent(path)
    book = calamine.CalamineWorkbook.from_path(str(path))
    names = book.sheet_names if sheet is None else [find_name(book.sheet_names, sheet, "sheet")]
    sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    sheets = {
        name: rows
        for name, rows in sheets.items()
        if any(isinstance(cell, float | int) for row in rows[:_SAMPLE_ROWS] for cell in row)
    } or {name: rows for name, rows in sheets.items() if rows}
    if len(sheets) != 1:
        raise InputError(
            f"it has {len(sheets)} sheets with data; choose one with sheet=: {listed(list(sheets))}"
        )
    rows = [[_as_text(cell) for cell in row] for row in next(iter(sheets.values()))]
    sample = [[cell.strip() for cell in row] for row in rows[:_SAMPLE_ROWS]]
    header = find_header(sample, [False] * len(sample))
    lines = pandas.RangeIndex(header.first + 1, len(rows) + 1, name="row")
    table = pandas.DataFrame(rows[header.first :], lines, dtype=object)
    return as_columns(table, header.names_for(table.shape[1]), header)
