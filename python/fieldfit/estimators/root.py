"""A safeguarded secant search for the place where a function rises through zero."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fieldfit.errors import ConvergenceError, FieldfitError, NoRootError


class Root(NamedTuple):
    at: float
    slope: float


def rising_root(
    function: Callable[[float], float],
    start: float,
    slope: float,
    limits: tuple[float, float],
    tolerance: float,
    longest_step: float = math.inf,
    *,
    stop_at_low: bool = False,
) -> Root:
    """Walk from `start` towards the root, and bisect where the secant would leave a bracket.

    The search ends on a short step, never on a small value: a function that only tends to zero
    has no root. A place where `function` raises becomes a limit. If the function is positive at
    the lower limit, that is the answer if `stop_at_low`, and otherwise there is no root.
    """
    low, high = limits
    below = above = None  # the bracket's ends, as far as they are known
    failure: FieldfitError | None = None
    x = min(max(start, low), high)
    value, measured = function(x), False
    for _ in range(100):
        below, above = (x, above) if value < 0 else (below, x)
        step = float(np.clip(-value / slope, -longest_step, longest_step))
        bracketed = below is not None and above is not None
        if abs(step) <= tolerance and (measured or not step):
            return Root(max(x + step, low), slope)
        target = x + math.copysign(max(abs(step), tolerance / 2), step)
        if below is not None and above is not None:
            if abs(above - below) <= tolerance:
                return Root((below + above) / 2, slope)
            if not min(below, above) < target < max(below, above):
                target = (below + above) / 2
        elif not low < target < high:
            target = low if target <= low else high
            if failure and target not in limits:
                target = (x + target) / 2
            if abs(target - x) <= (tolerance if failure else 0):
                if stop_at_low and value > 0 and not failure:
                    return Root(low, slope)
                raise failure or NoRootError("the function does not change sign")
        try:
            reached = function(target)
        except (ConvergenceError, NoRootError) as error:
            if bracketed:
                raise
            failure, limits = error, (limits[0], math.nan) if target > x else (math.nan, limits[1])
            low, high = (low, target) if target > x else (target, high)
            continue
        secant = (reached - value) / (target - x)
        measured = secant > 0
        # Where the function falls the root is not near, so the next step is a longer one.
        slope = secant if measured else abs(reached) / (2 * abs(target - x)) or slope
        x, value = target, reached
    raise failure or ConvergenceError("the search for a root did not settle in 100 steps")
