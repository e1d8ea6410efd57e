"""What a reader has found so far, kept for `inspect` in case the file is then refused."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_found: ContextVar[dict[str, Any] | None] = ContextVar("found so far", default=None)


@contextmanager
def witnessing() -> Iterator[dict[str, Any]]:
    found: dict[str, Any] = {}
    token = _found.set(found)
    try:
        yield found
    finally:
        _found.reset(token)


def witness(topic: str, finding: Any) -> None:
    if (found := _found.get()) is not None:
        found[topic] = finding
