"""The scales and bounds that data may call for."""

import numpy as np

from fieldfit._support.checks import Array
from fieldfit.models.treatment import PLAIN, Asked, Treatment

_SKEWED = 1.0  # the skewness from which a transform may pay
_PILE, _FEWEST_IN_A_PILE = 0.01, 3  # of the values, exactly at zero
_POWERS = (0.5, 0.25, 0.0)


def _is_skewed(values: Array) -> bool:
    """And near zero, since a power does little to values far from it."""
    centred = values - values.mean()
    return bool(
        values.min() < np.median(values[values > 0]) / 2
        and (centred**3).mean() > _SKEWED * centred.std() ** 3
    )


def possible_scales(values: Array, asked: Asked, has_noise: bool = False) -> list[Treatment]:
    """The mildest first. Gaps are NaN."""
    values, first = values[~np.isnan(values)], asked.over(PLAIN)
    if not values.size:
        return [first]
    if values.min() < 0 or values.min() == values.max():
        return [first.suited_to(values)]
    is_piled = np.count_nonzero(values == 0) >= max(_FEWEST_IN_A_PILE, _PILE * len(values))
    is_skewed = _is_skewed(values)
    if asked.bounds is None and (is_piled or is_skewed):
        first = first.replace(bounds=(0, None))
    # Known noise is on the data's scale, and the logarithm of many zeros is all in its shift.
    powers = (
        _POWERS[: 2 if is_piled else 3]
        if is_skewed and asked.transform is None and not has_noise
        else ()
    )
    return [one.suited_to(values) for one in (first, *(first.replace(power=p) for p in powers))]
