"""Weights for the empirical variance."""

from typing import Any

import numpy as np

from fieldfit._support.checks import Array, one_of
from fieldfit.errors import InputError
from fieldfit.inputs import Observations
from fieldfit.sites.weights import area_weights


def site_weights(observations: Observations, weights: Any) -> Array | None:
    """One weight for each site of the design, summing to 1, or `None` for equal ones."""
    if weights is None:
        return None
    if isinstance(weights, str):
        one_of("weights, unless it is an array,", weights, ["auto"])
        return area_weights(observations.source)[observations.order]
    array, mask = observations.labels.unwrap("weights", weights), observations.source.mask
    if array.shape not in (mask.shape, (observations.n,)):
        raise InputError(f"the weights have shape {array.shape}, and the values {mask.shape}")
    array = (array[mask] if array.shape == mask.shape else array)[observations.order]
    if not (np.isfinite(array).all() and array.min() >= 0 and array.sum() > 0):
        raise InputError("weights must be finite, at least 0, and not all 0 at the observed sites")
    return np.asarray(array / array.sum())
