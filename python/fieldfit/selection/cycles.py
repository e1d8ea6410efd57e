"""The cycles that a series may have."""

import contextlib

import numpy as np
import scipy

from fieldfit.errors import InputError
from fieldfit.inputs import Observations
from fieldfit.inputs.values.trend import CYCLES, frequencies, period_of
from fieldfit.sites import Grid

_FEWEST_TURNS = 2  # with fewer, a cycle cannot be told from a wander
_FEWEST_UNNAMED_TURNS = 5
_CLEAR_PEAK = 30  # times the periodogram around it; chance gives about the log of its length


def _strongest_period(data: Observations) -> float | None:
    """In a regular series without dates, where the periodogram has a clear peak."""
    grid = data.design.sites
    if not isinstance(grid, Grid) or data.n < 20 * _FEWEST_UNNAMED_TURNS:
        return None
    steps = np.nan_to_num(np.diff(data.design.spread(data.residuals)))  # these are nearly white
    size = len(steps)
    power = abs(scipy.fft.rfft(steps)) ** 2
    blocks = np.array_split(power, max(1, len(power) // 50))
    around = np.repeat([np.median(block) for block in blocks], [len(block) for block in blocks])
    peaks = np.flatnonzero(power > _CLEAR_PEAK * around)
    peaks = peaks[(peaks >= _FEWEST_UNNAMED_TURNS) & (peaks < size / 2.5)]
    if not len(peaks):
        return None
    # In the series itself, whose steps would favour the harmonics.
    peak = peaks[np.argmax(power[peaks] / np.sin(np.pi * peaks / size) ** 2)]
    fine = abs(scipy.signal.zoom_fft(steps, [peak - 1, peak + 1], 401, fs=size, endpoint=True))
    period = size / (peak - 1 + fine.argmax() / 200)
    is_whole = (
        abs(size / round(period) - size / period) < 0.1
    )  # it drifts by under a tenth of a turn
    return float((round(period) if is_whole else period) * grid.spacing[0])


def possible_cycles(data: Observations) -> list[str]:
    """As terms of a trend, shortest first. Validation decides which are real."""
    if data.design.dimension != 1:
        return []
    found, is_dated = [], False
    for term in CYCLES:
        with contextlib.suppress(InputError):
            period, is_dated = period_of(term, data.labels), True
            enough = data.n > 8 * len(frequencies(term, data.design, data.labels))
            found += [term] * (enough and data.design.diameter >= _FEWEST_TURNS * period)
    unnamed = None if is_dated else _strongest_period(data)
    return found if unnamed is None else [f"period {unnamed:.7g}"]
