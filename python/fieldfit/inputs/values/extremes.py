"""The least and the largest values, which may be undeclared marks for missing data."""

from collections import Counter

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.notices import warn
from fieldfit.errors import InputError
from fieldfit.inputs.field import Field

_FILL_VALUES = (-99, -999, -999.9, -9999, -99999, -32767, -32768, -(2**31), 9999, 32767, 65535)


def _may_be_fill_value(value: float) -> bool:
    return abs(value) >= 1e19 or any(abs(value - one) <= 1e-7 * abs(one) for one in _FILL_VALUES)


def extremes_of(values: Array) -> Counter[float]:
    """With the count of any that may be a fill value, and then the extremes of the rest too.

    Those of a raster's parts add up to what `check_extremes` needs of the whole.
    """
    found: Counter[float] = Counter()
    for extreme in {float(values.min()), float(values.max())} if values.size else ():
        found[extreme] = max(found[extreme], 1)
        if _may_be_fill_value(extreme):
            rest = values[values != extreme]
            found[extreme] = len(values) - len(rest)
            if rest.size:
                found |= Counter({float(rest.min()): 1, float(rest.max()): 1})
    return found


def refuse_infinity(field: Field, extremes: Counter[float]) -> None:
    if np.isinf(list(extremes)).any():
        where = field.labels.in_whole(
            np.argwhere(np.isinf(field.labels.from_sites(field.values)))[0]
        )
        raise InputError(f"the values hold infinity, first at index {where}; mark gaps with NaN")


def check_extremes(extremes: Counter[float], where: str = "") -> None:
    """`where` starts a warning, to name a layer."""
    for extreme in sorted({min(extremes), max(extremes)}):
        rest, count = np.array([one for one in extremes if one != extreme]), extremes[extreme]
        # A true value may equal a fill value, but does not stand so far from all the others.
        if rest.size:
            is_apart = abs(rest - extreme).min() > 0.5 * np.ptp(rest)
            is_suspect = is_apart and (count > 1 or abs(extreme) > 999)
        else:
            is_suspect = abs(extreme) > 999
        if is_suspect and _may_be_fill_value(extreme):
            others = "far from the rest" if rest.size else "and none differs"
            warn(
                f"{where}{count:,} values equal {extreme:.7g}, {others}. If that marks missing "
                "data, set them to NaN (or give nodata= on reading); they are being used as data"
            )
        if abs(extreme) > 1e60:
            raise InputError(f"a value of {extreme:g} is too large to work with; rescale the data")
