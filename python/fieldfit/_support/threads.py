"""How many threads the core and BLAS use."""

import functools
import importlib
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import threadpoolctl

from fieldfit import _core
from fieldfit._support import cgroups
from fieldfit._support.checks import whole
from fieldfit._support.progress import showing

_MOST_THREADS = 256  # no loop of the core has work for more
_local = threading.local()
_quota = functools.cache(cgroups.processor_quota)


def usable_cores() -> int:
    """The least of the cores that we may run on, any quota, and `OMP_NUM_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    wanted = int(asked) if asked.isdecimal() else 0
    return max(1, math.ceil(min(cores or 1, _quota(), wanted or math.inf)))


@contextmanager
def running(threads: int | None = None, progress: bool | None = None) -> Iterator[None]:
    """Set the threads and the progress bars. `None` keeps an enclosing setting."""
    outer: int | None = getattr(_local, "threads", None)
    _local.threads = (outer or usable_cores()) if threads is None else whole("threads", threads)
    _core.set_threads(min(_local.threads, _MOST_THREADS))
    try:
        with showing(progress):
            yield
    finally:
        _local.threads = outer
        _core.set_threads(min(outer or 1, _MOST_THREADS))


@functools.cache
def _blas() -> Any:
    importlib.import_module("scipy.linalg")  # its BLAS must be loaded to be found
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """The limit is the whole process's, so the first task sets it and the last undoes it."""

    def __init__(self) -> None:
        self._tasks = 0
        self._limit: Any = None
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._tasks:
                self._limit = _blas().limit(limits=1)
            self._tasks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._tasks -= 1
            if not self._tasks:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
os.register_at_fork(after_in_child=one_blas_thread.renew_lock)
