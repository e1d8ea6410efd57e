"""The picture of a fill, whatever kind of data it is of."""

import math
from typing import Any

import numpy as np

from fieldfit import plot
from fieldfit._support.accounts import Account
from fieldfit.filling import Filled
from fieldfit.inputs.cubes.cf import stack_dims
from fieldfit.inputs.field import library_of
from fieldfit.inputs.matching import content
from fieldfit.plot.fields import period_of

_PICTURED = 700  # cells along a side, of a raster that is not in memory


def _thinned(values: Any, filled: Filled) -> Any:
    """Draw every few cells of the first layer."""
    parts = [content(values), filled.mean, filled.std]
    if hasattr(filled.mean, "data_vars"):
        name = next(iter((filled.mean if filled.std is None else filled.std).data_vars))
        parts = [one[name] if hasattr(one, "data_vars") else one for one in parts]
    every = slice(None, None, math.ceil(max(parts[0].shape) / _PICTURED))
    index: Any = (every,) * parts[0].ndim
    if library_of(parts[0]) == "xarray":
        layers = dict.fromkeys(stack_dims(parts[0]), 0)
        index = tuple(layers.get(dim, every) for dim in parts[0].dims)
    data, mean, std = (
        None if k is None else k[index].compute() if hasattr(k, "compute") else np.asarray(k[index])
        for k in parts
    )
    return plot.maps(data, Filled(mean, std), circular=period_of(filled))


def fill_picture(filled: Filled, account: Account, is_whole: bool) -> Any:
    """Draw a fill: all of it if it `is_whole` in memory, and otherwise every few cells."""
    if not is_whole:
        return _thinned(account.values, filled)
    if filled.slices is None:
        return plot.maps(account.values, filled, sites=account.sites, at=account.at)
    return plot.layers(account.values, filled, at=account.at)
