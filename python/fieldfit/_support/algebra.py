"""Small algebra on long rows."""

from collections.abc import Sequence

import numpy as np

from fieldfit import _core
from fieldfit._support.checks import Array


def inner(a: Array, b: Array) -> Array:
    """Give the inner product of each row of `a` with each row of `b`."""
    return np.asarray(a @ b.T)


def dot(a: Array, b: Array) -> float:
    return float(np.einsum("n,n->", a, b))


def row_dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("kn,kn->k", a, b))


def mix(weights: Array, rows: Array) -> Array:
    """Compute `weights @ rows`."""
    if len(rows) == 1:  # BLAS is slow at this one
        return np.asarray(weights[..., 0, None] * rows[0])
    return np.asarray(weights @ rows)


def symmetric_root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


def sorted_quantile(ordered: Array, level: float) -> float:
    """Give what `np.quantile` gives, for sorted values and in a tenth of its time."""
    below, share = divmod(level * (len(ordered) - 1), 1)
    pair = ordered[int(below) : int(below) + 2]
    return float(pair[0] + share * (pair[-1] - pair[0]))


def is_constant(values: Array) -> bool:
    """Tell whether there are values, and they differ by no more than rounding."""
    return bool(values.size and np.ptp(values) <= 1e-13 * abs(values[0]))


def is_skewed(values: Array) -> bool:
    """Tell whether the skewness is above 1, from where values are better compared as ratios."""
    centred = values - values.mean()
    return bool((centred**2 * centred).mean() > centred.std() ** 3)  # a third power is slow


def waves_at(frequencies: Sequence[float] | Array, times: Array) -> Array:
    """Give as rows the sine of each frequency at these times, and then each cosine."""
    return _core.waves(frequencies, times)
