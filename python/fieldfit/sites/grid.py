"""Regular lattices."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fieldfit._support.checks import Array, Indices, Mask, number, positive, whole
from fieldfit.errors import InputError


def _per_axis(
    name: str, value: Any, axes: int, check: Callable[[str, Any], float]
) -> tuple[float, ...]:
    values = list(value) if np.ndim(value) else [value] * axes
    if len(values) != axes:
        raise InputError(f"{name} must be one number or one for each of {axes} axes, not {value!r}")
    return tuple(check(name, one) for one in values)


@dataclass(frozen=True, init=False)
class Grid:
    """A lattice of 1 to 3 axes, in array order. Cell `i` lies at `origin + i * spacing`.

    Parameters
    ----------
    shape
        The number of cells along each axis.
    spacing
        The distance between cells: one number, or one for each axis.
    origin
        The coordinates of the first cell, likewise.

    Examples
    --------
    >>> Grid((2, 3), spacing=(10, 1)).axes
    (array([ 0., 10.]), array([0., 1., 2.]))
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(
        self, shape: int | Sequence[int], spacing: ArrayLike = 1.0, origin: ArrayLike = 0.0
    ) -> None:
        sizes = tuple(whole("each size in shape", size) for size in np.atleast_1d(shape).tolist())
        if not 1 <= len(sizes) <= 3:
            raise InputError(f"a grid has 1 to 3 axes, and the shape {sizes} has {len(sizes)}")
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "spacing", _per_axis("spacing", spacing, len(sizes), positive))
        object.__setattr__(self, "origin", _per_axis("origin", origin, len(sizes), number))

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates along each axis."""
        return tuple(
            o + s * np.arange(n, dtype=float)
            for n, s, o in zip(self.shape, self.spacing, self.origin, strict=True)
        )

    @property
    def coords(self) -> Array:
        """The coordinates of every cell, shape `(size, dimension)`, in row-major order."""
        return np.ascontiguousarray(self.select(np.ones(self.shape, bool)))

    def part(self, window: tuple[slice, ...]) -> "Grid":
        """Give the grid of the cells that these slices take."""
        cuts = [range(size)[cut] for size, cut in zip(self.shape, window, strict=True)]
        origin = np.multiply(self.spacing, [cut.start for cut in cuts]) + self.origin
        return Grid(
            [len(cut) for cut in cuts],
            np.multiply(self.spacing, [cut.step for cut in cuts]),
            origin,
        )

    def select(self, mask: Mask) -> Array:
        """Give the coordinates of the cells where `mask` is true, stored axis by axis."""
        *outer, inner = self.axes
        counts = np.count_nonzero(mask, axis=-1).ravel()  # on each line of the last axis
        lines = np.meshgrid(*outer, indexing="ij")
        along = np.tile(inner, len(counts))[mask.ravel()]
        return np.array([*(one.ravel().repeat(counts) for one in lines), along]).T


def common_lattice(first: Grid, second: Grid) -> tuple[Grid, Indices, Indices] | None:
    """Find the coarsest lattice of at most 2^31 cells with both grids on it, if there is one.

    With it come the places of each grid on it: per axis, the first index and the stride.
    """
    axes, places = [], []
    for k in range(first.dimension):
        unit = first.spacing[k]
        shift = (second.origin[k] - first.origin[k]) / unit
        stride = second.spacing[k] / unit if second.shape[k] > 1 else 1.0
        near_shift, near_stride = (Fraction(v).limit_denominator(64) for v in (shift, stride))
        drift = abs(near_shift - shift) + abs(near_stride - stride) * second.shape[k]
        if drift > 1e-8 + 4 * math.ulp(first.origin[k]) / unit or not near_stride:
            return None
        parts = math.lcm(near_shift.denominator, near_stride.denominator)
        start, step = int(near_shift * parts), int(near_stride * parts)
        low = min(0, start)
        high = max((first.shape[k] - 1) * parts, start + (second.shape[k] - 1) * step)
        axes.append((high - low + 1, unit / parts, first.origin[k] + low * unit / parts))
        places.append(((-low, parts), (start - low, step)))
    shape, spacing, origin = zip(*axes, strict=True)
    if math.prod(shape) >= 2**31:
        return None
    return Grid(shape, spacing, origin), np.array(places)[:, 0], np.array(places)[:, 1]
