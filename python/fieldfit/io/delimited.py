"""Delimited and GSLIB text: its encoding, its separator and its comments. pandas cuts the cells."""

import codecs
import collections
import csv
import io
import re
from pathlib import Path
from typing import Any

from fieldfit._support.extras import require
from fieldfit._support.memory import reserve
from fieldfit._support.notices import warn
from fieldfit.errors import InputError
from fieldfit.inputs.spelling.cells import looks_numeric
from fieldfit.inputs.spelling.dates import part_of
from fieldfit.inputs.spelling.names import listed, role_of
from fieldfit.inputs.tables.columns import Columns
from fieldfit.io.files import check_rows
from fieldfit.io.headers import Header, as_columns, find_header, is_value

_SAMPLE_LINES = 300
_COMMENT = re.compile(r"(?m)^[ \t]*(#(?!N/A|[A-Z]+(/0)?[!?])|%|```).*")  # not a spreadsheet's #REF!


def decode(raw: bytes) -> str:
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
    rows = [line for line in lines if re.search(r"\d", line)]
    rows = [line for line in rows if not _COMMENT.match(line)] or rows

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


def _is_row(cells: list[str], width: int) -> bool:
    """Whether a line that starts like a comment has the cells of a row, as "#1,20.5,3" has."""
    return len(cells) == width > 1 and 2 * sum(map(is_value, cells[1:])) >= width - 1


def _head(lines: list[str], separator: str) -> Header:
    plain = [_split(line, separator) for line in lines]
    marked = [_COMMENT.match(line) is not None for line in lines]
    counted = [row for row, mark in zip(plain, marked, strict=True) if any(row) and not mark]
    width = collections.Counter(map(len, counted[1:] or plain)).most_common(1)[0][0]
    comments = [
        mark and (line.lstrip().startswith("# ") or not _is_row(row, width))
        for line, row, mark in zip(lines, plain, marked, strict=True)
    ]
    rows = [
        _split(line.lstrip(" \t#%"), separator)
        if comment and row[0] != "#" * (separator != " ")
        else row
        for line, row, comment in zip(lines, plain, comments, strict=True)
    ]
    return find_header(rows, comments)


def _without_comments(
    body: str, separator: str, names: list[str], first: int
) -> tuple[str, set[int]]:
    """And their lines. A whole row is kept if its first column holds names, as of wells."""
    lines, dropped = body.split("\n"), []
    marked = {k for k, line in enumerate(lines) if _COMMENT.match(line)}
    has_names = not (role_of(names[0]) or part_of(names[0]))
    for k in sorted(marked):
        is_row = _is_row(_split(lines[k], separator), len(names))
        if is_row and has_names and not lines[k].lstrip().startswith("# "):
            marked.remove(k)
            continue
        lines[k] = ""
        dropped += [first + k + 1] * is_row
    if dropped:
        warn(f"{len(dropped):,} rows are commented out, and are left out: lines {listed(dropped)}")
    return "\n".join(lines), {first + k + 1 for k in marked}


def _cut(body: str, separator: str, first: int, width: int) -> Any:
    pandas = require("pandas", "io")
    try:
        table = pandas.read_csv(
            io.StringIO("\n" * first + body),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            skiprows=first,
            names=range(width + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            index_col=False,
        )
    except pandas.errors.ParserError as error:
        raise InputError(
            f"its rows do not match its {width} columns: {str(error).strip()}"
        ) from None
    return table.set_axis(pandas.RangeIndex(first + 1, first + 1 + len(table), name="line"))


def read_text(path: Path) -> str:
    size = path.stat().st_size
    reserve(25 * size, f"a table of {size:,} bytes")  # cells of a few letters, each an object
    return decode(path.read_bytes())


def first_lines(text: str) -> list[str]:
    return text[: 2**22].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]


def parse_table(text: str, gslib_names: list[str] | None = None) -> Columns:
    """The cells as text, indexed by their line in the file."""
    lines = first_lines(text)
    separator = " " if gslib_names else _separator(lines)
    header = Header(gslib_names, len(gslib_names) + 2) if gslib_names else _head(lines, separator)
    opening = _split(lines[header.first], separator)
    names = header.names_for(len(opening))
    if separator in " \t" and len(opening) == len(names) + 1 and opening[-1] != "":
        names = ["", *names]  # R leaves its row names without a heading
    check_rows(text.count("\n"), max(len(opening), len(names)))
    body, comments = text.split("\n", header.first)[-1], set[int]()
    if _COMMENT.search(body):
        body, comments = _without_comments(body, separator, names, header.first)
    last = _split(body.rpartition("\n")[2], separator)
    if any(map(looks_numeric, last)) and len(last) < min(len(opening), len(names)):
        raise InputError(f"it is truncated: the last line has {len(last)} of {len(names)} cells")
    table = _cut(body, separator, header.first, max(len(opening), len(names)))
    filled = table.to_numpy() != ""
    if (extra := filled[:, len(names) :].any(axis=1)).any():
        raise InputError(
            f"line {table.index[extra.argmax()]} has more cells than the {len(names)} columns; if "
            "commas are both separators and decimal marks, save the table with semicolons"
        )
    if separator == " " and (short := filled[:, 0] & ~filled[:, len(names) - 1]).any():
        raise InputError(
            f"line {table.index[short.argmax()]} has too few cells; between spaces, "
            "write a missing "
            "value as NA"
        )
    return as_columns(
        table.drop(index=comments, errors="ignore").iloc[:, : len(names)], names, header
    )
