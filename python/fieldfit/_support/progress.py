"""Progress bars for long work, on standard error."""

import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PATIENCE = 0.5  # seconds before a bar that nobody asked for appears
_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Turn the bars on or off. `None` leaves them: at first, on for a terminal or a notebook."""
    token = _wanted.set(_wanted.get() if progress is None else progress)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def steps(description: str, total: int | None = None) -> Iterator[Callable[[], object]]:
    """A bar, and the function that advances it. Work inside it shows no bar of its own."""
    wanted = _wanted.get()
    if not (wanted or (wanted is None and _someone_is_watching())):
        yield lambda: None
        return
    options = {"leave": False, "unit": "step", "delay": 0 if wanted else _PATIENCE}
    tqdm = importlib.import_module("tqdm.auto").tqdm  # in a notebook this loads the widgets
    with tqdm(desc=description, total=total, **options) as bar, showing(False):
        yield bar.update
