"""The part of a large raster on which to choose a model."""

import itertools
import math

import numpy as np

from fieldfit._support.checks import Array, Mask


def merit(observed: Array | Mask, gaps: Array | Mask | None) -> float:
    """How good a crop is to choose a model on: it needs much data, and some gaps to copy."""
    return float(observed.mean() ** 2 * (0.01 + (0 if gaps is None else gaps.mean())))


def fullest_window(
    observed: Array | Mask, gaps: Array | Mask | None, room: int
) -> tuple[slice, ...]:
    """Of at most `room` cells, and as square as may be: that with most of both data and gaps."""
    sides = list(observed.shape)
    for rank, axis in enumerate(np.argsort(sides)):
        sides[axis] = min(sides[axis], int(room ** (1 / (len(sides) - rank))))
        room //= sides[axis]
    cuts = [
        [
            slice(k, k + side)
            for k in np.linspace(0, size - side, math.ceil(size / side)).astype(int)
        ]
        for size, side in zip(observed.shape, sides, strict=True)
    ]

    return max(
        itertools.product(*cuts),
        key=lambda window: merit(observed[window], None if gaps is None else gaps[window]),
    )
