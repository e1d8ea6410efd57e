"""The core's numerical failures, as errors that say what to do."""

from collections.abc import Iterator
from contextlib import contextmanager

from fieldfit import _core
from fieldfit.errors import ConvergenceError

SINGULAR = 1e-13
"""A conditional variance below this share of the variance is mostly rounding error."""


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
