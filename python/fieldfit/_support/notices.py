"""Warnings that can be held back and passed on. `warnings.catch_warnings` is not for threads."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from fieldfit.errors import FieldfitWarning

_PACKAGE = str(Path(__file__).parents[1])
_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)
_record: ContextVar[tuple[list[str] | None, list[str]] | None] = ContextVar("record", default=None)


def warn(message: str) -> None:
    """Give a `FieldfitWarning` at the caller's own line, unless warnings are being held."""
    if (record := _record.get()) and record[0] is _held.get():
        record[1].append(message)
    if (held := _held.get()) is not None:
        held.append(message)
        return
    level, frame = 1, sys._getframe()  # noqa: SLF001  (a documented function)
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FieldfitWarning, stacklevel=level)


@contextmanager
def recording() -> Iterator[list[str]]:
    """List the warnings that are given, without those that the work itself holds back."""
    outer, given = _record.get(), list[str]()
    token = _record.set((_held.get(), given))
    try:
        yield given
    finally:
        _record.reset(token)
        if outer and outer[0] is _held.get():
            outer[1].extend(given)


@contextmanager
def holding() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list, instead of giving them."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
