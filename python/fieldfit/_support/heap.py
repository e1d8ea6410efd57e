"""When freed memory goes back to the system. Only the GNU C library's allocator needs telling."""

import contextlib
import ctypes
import functools
import sys

import numpy as np

_LARGEST_KEPT = 31 * 2**20  # bytes; the allocator learns nothing from a block above 32 MB


@functools.cache
def keep_freed_memory() -> None:
    """Let temporary arrays reuse memory, since fresh pages cost a tenth of a small fill's time.

    The allocator keeps up to twice the largest block that was ever freed. This one is never
    touched, and sets no option, so the user's own settings still hold.
    """
    with contextlib.suppress(MemoryError):
        np.empty(_LARGEST_KEPT, np.uint8)


def make_room(size: float) -> None:
    """For arrays of so many bytes. Large ones cannot use the holes that earlier work has left."""
    is_needed = size > _LARGEST_KEPT and sys.platform == "linux"
    if is_needed and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
