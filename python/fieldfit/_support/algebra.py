"""Products of long rows. BLAS would leave its threads spinning against the core's."""

import numpy as np

from fieldfit._support.checks import Array

_RUN = 4096
_MANY = 16  # rows on both sides, from which BLAS gains more than its threads cost


def inner(a: Array, b: Array) -> Array:
    """`a @ b.T`, in runs of columns that stay in cache."""
    if min(len(a), len(b)) >= _MANY:
        return a @ b.T
    runs = (slice(start, start + _RUN) for start in range(0, max(a.shape[1], 1), _RUN))
    return np.asarray(sum(np.einsum("in,jn->ij", a[:, run], b[:, run]) for run in runs))


def dot(a: Array, b: Array) -> float:
    return float(np.einsum("n,n->", a, b))


def row_dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("kn,kn->k", a, b))


def mix(weights: Array, rows: Array) -> Array:
    """`weights @ rows`."""
    if weights.ndim == 2 and min(weights.shape) >= _MANY:
        return weights @ rows
    return np.asarray(np.einsum("...i,in->...n", weights, rows))


def symmetric_root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


def is_skewed(values: Array) -> bool:
    """Whether the skewness is above 1, from where values are better compared as ratios."""
    centred = values - values.mean()
    return bool((centred**3).mean() > centred.std() ** 3)
