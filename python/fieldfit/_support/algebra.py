"""Products of long rows. BLAS would leave its threads spinning against the core's."""

import numpy as np

from fieldfit._support.checks import Array


def inner(a: Array, b: Array) -> Array:
    """`a @ b.T`."""
    return np.asarray(np.einsum("in,jn->ij", a, b))


def dot(a: Array, b: Array) -> float:
    return float(np.einsum("n,n->", a, b))


def row_dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("kn,kn->k", a, b))


def mix(weights: Array, rows: Array) -> Array:
    """`weights @ rows`."""
    return np.asarray(np.einsum("...i,in->...n", weights, rows))


def is_skewed(values: Array) -> bool:
    """Whether the skewness is above 1, from where values are better compared as ratios."""
    centred = values - values.mean()
    return bool((centred**3).mean() > centred.std() ** 3)
