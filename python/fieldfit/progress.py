"""Progress bars for long work, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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
    from tqdm.auto import tqdm

    options = {"leave": False, "unit": "step", "delay": 0 if wanted else 0.5}
    with tqdm(desc=description, total=total, **options) as bar, showing(False):
        yield bar.update
