"""What the core needs from its host: a thread count, FFT plans and errors of our own."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fieldfit import _core
from fieldfit.checks import whole
from fieldfit.errors import ConvergenceError
from fieldfit.progress import showing

_local = threading.local()
_plans: dict[int, list[Any]] = {}


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def running(threads: int | None = None, progress: bool | None = None) -> Iterator[None]:
    """Set the threads and the progress bars. `None` keeps an enclosing setting."""
    outer: int | None = getattr(_local, "threads", None)
    _local.threads = (outer or usable_cores()) if threads is None else whole("threads", threads)
    _core.set_threads(min(_local.threads, 256))
    try:
        with showing(progress):
            yield
    finally:
        _local.threads = outer
        _core.set_threads(min(outer or 1, 256))


def ill_conditioned(cause: object) -> ConvergenceError:
    return ConvergenceError(
        f"{cause}. The model is too smooth, at this range and spacing, for data with so little "
        "noise: add a small nugget (1e-6 of the variance, say) or lower nu."
    )


@contextmanager
def converging() -> Iterator[None]:
    try:
        yield
    except _core.NotConverged as error:
        raise ill_conditioned(error) from None


def fft_plans(size: int) -> list[tuple[int, int]]:
    """The addresses of a forward and a backward plan, which live as long as the process."""
    # pyFFTW imports Dask and much of SciPy where it finds them, so it waits until it is needed.
    import pyfftw

    from fieldfit import _fftw

    if size not in _plans:
        arrays = [pyfftw.empty_aligned(size, "complex128", n=64) for _ in range(2)]
        # Measured plans gain a tenth at most, and would make the last bits differ between runs.
        plans = [
            pyfftw.FFTW(*arrays, direction=direction, flags=("FFTW_ESTIMATE",), threads=1)
            for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")
        ]
        _plans.setdefault(size, plans)
    return [_fftw.addresses(plan) for plan in _plans[size]]
