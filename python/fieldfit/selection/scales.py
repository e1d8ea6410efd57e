"""The scales and bounds that data may call for."""

import numpy as np

from fieldfit._support.algebra import is_skewed
from fieldfit._support.checks import Array
from fieldfit.models.treatment import PLAIN, Treatment, TreatmentOptions

_PILE, _FEWEST_IN_A_PILE = 0.01, 3  # of the values, exactly at zero
_POWERS = (0.5, 0.25, 0.0)


def possible_scales(
    values: Array, options: TreatmentOptions, has_noise: bool = False
) -> list[Treatment]:
    """The mildest first. Gaps are NaN."""
    values, first = values[~np.isnan(values)], options.over(PLAIN)
    if not values.size:
        return [first]
    if values.min() < 0 or values.min() == values.max():
        return [first.suited_to(values)]
    is_piled = np.count_nonzero(values == 0) >= max(_FEWEST_IN_A_PILE, _PILE * len(values))
    # A power does little to values that are all far from zero.
    has_tail = is_skewed(values) and values.min() < np.median(values[values > 0]) / 2
    if options.bounds is None and (is_piled or has_tail):
        first = first.replace(bounds=(0, None))
    # Known noise is on the data's scale, and the logarithm of many zeros is all in its shift.
    powers = (
        _POWERS[: 2 if is_piled else 3]
        if has_tail and options.transform is None and not has_noise
        else ()
    )
    return [one.suited_to(values) for one in (first, *(first.replace(power=p) for p in powers))]
