"""How many threads the core and BLAS use."""

import functools
import importlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import threadpoolctl

from fieldfit import _core
from fieldfit._support import cgroups
from fieldfit._support.checks import whole
from fieldfit._support.progress import showing

MOST_THREADS = 256  # no loop of the core has work for more
_local = threading.local()
_quota = functools.cache(cgroups.processor_quota)


def usable_cores() -> int:
    """Give the least of the cores that we may run on, any quota, and `OMP_NUM_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    wanted = int(asked) if asked.isdecimal() else 0
    return max(1, math.ceil(min(cores or 1, _quota(), wanted or math.inf)))


def after_fork(action: Callable[[], None]) -> None:
    """Have a child of fork do this first. Windows has no fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def current_threads() -> int:
    return getattr(_local, "threads", None) or usable_cores()


@contextmanager
def running(threads: int | None = None, progress: bool | None = None) -> Iterator[None]:
    """Set the threads and the progress bars. `None` keeps an enclosing setting.

    BLAS gets one thread. Its others would spin against the core's, and on a busy machine each small
    product would wait for the slowest of them.
    """
    outer: int | None = getattr(_local, "threads", None)
    _local.threads = (outer or usable_cores()) if threads is None else whole("threads", threads)
    _core.set_threads(min(_local.threads, MOST_THREADS))
    try:
        with showing(progress), nullcontext() if outer else _blas.limited():
            yield
    finally:
        _local.threads = outer
        _core.set_threads(min(outer or 1, MOST_THREADS))


def _hand_on() -> None:
    """Give up this thread's control of OpenBLAS, since another may be the one to end the limit.

    From 3.8, threadpoolctl obeys only the first thread that set a limit, until that one does this.
    """
    getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", lambda: None)()


class _Blas:
    """The limit is mostly the whole process's, so it is undone only when the last holder ends."""

    def __init__(self) -> None:
        self._holders: list[int] = []  # their threads
        self._allowed = 1
        self._first: Any = None  # which knows the limits from before
        self._lock = threading.Lock()

    def forget_other_threads(self) -> None:
        self._lock = threading.Lock()
        self._holders = [one for one in self._holders if one == threading.get_ident()]

    @functools.cached_property
    def _libraries(self) -> Any:
        """The BLAS libraries, which are found once since the search takes milliseconds."""
        importlib.import_module("scipy.linalg")  # its BLAS must be loaded to be found
        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    def _set(self, threads: int) -> Any:
        limit = self._libraries.limit(limits=threads)
        _hand_on()
        return limit

    @contextmanager
    def limited(self) -> Iterator[None]:
        with self._lock:
            if self._first is None:
                self._allowed = min((k["num_threads"] for k in self._libraries.info()), default=1)
            limit = self._set(1)  # by each holder, since some builds keep a limit for each thread
            self._first = self._first or limit
            self._holders.append(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._holders.remove(threading.get_ident())
                if not self._holders:
                    self._first.restore_original_limits()
                    _hand_on()
                    self._first = None

    @contextmanager
    def widened(self) -> Iterator[None]:
        """Give BLAS the threads of `running`, within the caller's limit, if we alone hold it."""
        with self._lock:
            if is_alone := self._holders == [threading.get_ident()] and current_threads() > 1:
                self._set(min(current_threads(), self._allowed))
        try:
            yield
        finally:
            if is_alone:
                with self._lock:
                    self._set(1)


_blas = _Blas()
after_fork(_blas.forget_other_threads)
one_blas_thread = _blas.limited
"""A context in which BLAS has one thread, even for a large factorisation."""
all_blas_threads = _blas.widened
