"""Delimited and GSLIB text: its encoding, separator and header. pandas parses the cells."""

import codecs
import collections
import csv
import io
import math
import re
from pathlib import Path
from typing import Any

from fieldfit._support.extras import require
from fieldfit._support.memory import reserve
from fieldfit.errors import InputError
from fieldfit.inputs.frames import role_of
from fieldfit.io.cells import looks_numeric
from fieldfit.io.files import MAX_ROWS

_GSLIB_SUFFIXES = (".gslib", ".eas")
_SAMPLE_LINES = 300
_COMMENT = re.compile(r"(?m)^[ \t]*(#(?!N/A|[A-Z]+(/0)?[!?])|%|```).*")  # not a spreadsheet's #REF!
_DATE = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d")


def _decode(raw: bytes) -> str:
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    }
    encodings = [name for name, starts in marks.items() if raw.startswith(starts)][:1]
    if not encodings and raw[:400].count(0) > len(raw[:400]) / 3:
        encodings = ["utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if not re.search(r"[\x00-\x08]", text):
            return (
                text.rstrip("\x1a")
                .replace("\r\r\n", "\n")
                .replace("\r\n", "\n")
                .replace("\r", "\n")
            )
    raise InputError("it is not text, nor a raster format that can be read")


def _split(line: str, separator: str) -> list[str]:
    line = re.sub(r"\s+", " ", line.strip()) if separator == " " else line
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def _separator(lines: list[str]) -> str:
    """The one that cuts most lines into equally many cells. A comma may be a decimal mark."""
    rows = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]

    def merit(separator: str) -> tuple[bool, int]:
        cells = [_split(row, separator) for row in rows]
        count, times = collections.Counter(map(len, cells)).most_common(1)[0]
        whole = any(looks_numeric(cell) for row in cells[-5:] for cell in row)
        return count > 1 and times > 0.6 * len(rows) and whole, times

    if not rows:
        raise InputError("it holds no numbers")
    for separator in "\t;|":
        if merit(separator)[0]:
            return separator
    decimal_commas = (
        all(looks_numeric(cell) for row in rows[-5:] for cell in row.split()) and merit(" ")[0]
    )
    return "," if merit(",")[0] and not decimal_commas else " " if merit(" ")[0] else ","


def _gslib_names(lines: list[str]) -> list[str] | None:
    """A title, the number of columns, and a line that names each."""
    if len(lines) < 4 or not re.fullmatch(r"\s*[1-9]\d{0,2}(\s.*)?", lines[1]):
        return None
    count = int(lines[1].split()[0])
    names = [line.strip() for line in lines[2 : 2 + count]]
    if len(lines) <= count + 2 or len(lines[count + 2].split()) != count:
        return None
    return names if all(name and not looks_numeric(name.split()[0]) for name in names) else None


def _header(lines: list[str], separator: str) -> tuple[list[str] | None, int]:
    """The columns' names, and the number of the first line of data, after any titles."""
    comments = [_COMMENT.match(line) is not None for line in lines]
    rows = [
        _split(line.lstrip(" \t#%") if comment else line, separator)
        for line, comment in zip(lines, comments, strict=True)
    ]
    width = collections.Counter(len(row) for row in rows if any(row)).most_common(1)[0][0]
    names, best = None, 0
    for number, (row, comment) in enumerate(zip(rows, comments, strict=True)):
        numbers = sum(looks_numeric(cell) or bool(_DATE.match(cell)) for cell in row)
        roles = sum(role_of(cell) is not None for cell in row)
        # Below a line that names coordinates any number starts the data, so no row is lost.
        enough = 1 if best > width else min(2, width) if len(row) >= width else math.inf
        if numbers >= enough and not comment and (best > width or not roles):
            return names, number
        merit = (sum(map(bool, row)) + width * roles) * (len(row) >= width - 1)
        if merit and merit >= best:
            names, best = row, merit
    raise InputError("no rows of numbers were found below its header")


def read_table(path: Path) -> Any:
    """The cells as text, indexed by their line in the file."""
    pandas = require("pandas", "io")
    reserve(25 * path.stat().st_size, f"a table of {path.stat().st_size:,} bytes")
    text = _decode(path.read_bytes())
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} rows")
    lines = text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    if names := _gslib_names(lines):
        separator, first = " ", len(names) + 2
    else:
        separator = _separator(lines)
        names, first = _header(lines, separator)
    body = _COMMENT.sub("", text.split("\n", first)[-1])
    width = len(_split(body.partition("\n")[0], separator))
    if names is None:
        names = {1: ["value"], 2: ["x", "value"], 3: ["x", "y", "value"]}.get(
            width, [f"column{k + 1}" for k in range(width)]
        )
    elif (
        separator in " \t" and width == len(names) + 1 and _split(lines[first], separator)[-1] != ""
    ):
        names = ["", *names]  # R leaves its row names without a heading
    last = _split(body.rpartition("\n")[2], separator)
    if any(map(looks_numeric, last)) and len(last) < min(width, len(names)):
        raise InputError(f"it is truncated: the last line has {len(last)} of {len(names)} cells")
    try:
        table = pandas.read_csv(
            io.StringIO("\n" * first + body),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            skiprows=first,
            names=range(max(width, len(names)) + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            index_col=False,
        )
    except pandas.errors.ParserError as error:
        raise InputError(
            f"its rows do not match its {len(names)} columns: {str(error).strip()}"
        ) from None
    table.index += first + 1
    filled = table != ""
    if (extra := filled.iloc[:, len(names) :].any(axis=1)).any():
        raise InputError(
            f"line {extra.idxmax()} has more cells than the {len(names)} columns; if commas are "
            "both "
            "separators and decimal marks, save the table with semicolons"
        )
    if separator == " " and (short := filled.iloc[:, 0] & ~filled.iloc[:, len(names) - 1]).any():
        raise InputError(
            f"line {short.idxmax()} has too few cells; between spaces, write a missing value as NA"
        )
    table = table.iloc[filled.any(axis=1).to_numpy(), : len(names)]
    table.columns = [re.sub(r"^'(?=[-=+@])", "", name) for name in names]
    return table.loc[:, [bool(name) or bool(filled[k].any()) for k, name in enumerate(names)]]


def _as_text(cell: Any) -> Any:
    """A leading quote keeps a spreadsheet from running the text as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and cell != "-"
    return f"'{cell}" if risky and not looks_numeric(cell) else cell


def write_table(path: Path, table: Any) -> None:
    """UTF-8 with decimal points, separated by commas, or by tabs for .tsv and .tab."""
    table = table.apply(
        lambda column: column if column.dtype.kind in "fiuMm" else column.map(_as_text)
    )
    table.columns = [_as_text(str(name)) for name in table.columns]
    suffix = path.suffix.lower()
    with path.open("w", encoding="utf-8", newline="") as file:
        if suffix in _GSLIB_SUFFIXES:
            file.write("\n".join([path.stem, str(table.shape[1]), *table.columns, ""]))
            table.replace("", "NaN").to_csv(file, sep=" ", header=False, index=False, na_rep="NaN")
        else:
            table.to_csv(file, sep="\t" if suffix in (".tsv", ".tab") else ",", index=False)
