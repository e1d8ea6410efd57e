"""Error bars as hidden values ask for them: how closely to follow the local variance, and how
wide.
"""

import dataclasses
import math

import numpy as np

from fieldfit._support.algebra import sorted_quantile
from fieldfit._support.checks import Array, Indices
from fieldfit.models.treatment import Treatment
from fieldfit.prediction.distributions import uncensored
from fieldfit.prediction.scores import Z95, Validation
from fieldfit.prediction.validation import HeldOut

_STRENGTHS = (0.7, 0.85, 1.0)  # roughness between neighbours tells only part of that in a gap
_MARGIN = 0.005  # by which following it must lower the scores
_FEWEST = 50  # hidden values
_MOST_CORRECTION = 4.0  # beyond that the model is wrong in more than its scale
_POOR, _POOR_IN_A_FIFTH = 0.9, 0.8  # coverages


def _left_out(held: HeldOut, treatment: Treatment, blocks: Indices) -> Array:
    """Without each block in turn, the log of the factor with which 95% intervals hold 95%."""
    spread = np.maximum(held.spread * treatment.widening(held.local) / treatment.spread, 1e-150)
    z = (held.truth - uncensored(held.centre, spread, treatment)) / spread
    low, high = held.on_limits(treatment)
    z = abs(np.where(low, np.minimum(z, 0), np.where(high, np.maximum(z, 0), z)))
    z, blocks = z[order := np.argsort(z)], blocks[order]
    others = (z[blocks != k] if blocks.any() else z for k in range(blocks.max() + 1))
    return np.asarray(np.log([max(sorted_quantile(one, 0.95), 1e-9) / Z95 for one in others]))


def _spread(found: float, left_out: Array, count: int, doubt: float) -> float:
    """From its logarithm. It is 1 within `doubt` standard errors of that."""
    variance = max(float(left_out.var()) * (len(left_out) - 1), 1 / count)
    if found**2 <= doubt**2 * variance:
        return 1.0
    return round(float(np.clip(math.exp(found), 1 / _MOST_CORRECTION, _MOST_CORRECTION)), 3)


def cross_fitted(held: HeldOut, treatment: Treatment, doubt: float) -> HeldOut:
    """To score under the treatment, with each block's spread as the other blocks would set it."""
    if len(held.truth) < _FEWEST:
        return held
    left_out = _left_out(held, treatment, blocks := held.blocks())
    spreads = np.array([_spread(one, left_out, len(blocks), doubt) for one in left_out])
    return dataclasses.replace(held, spread=held.spread * spreads[blocks] / treatment.spread)


def calibrated(
    held: HeldOut, treatment: Treatment, local: bool | None, doubt: float = 2.0
) -> Treatment:
    """With the `local` and `spread` that suit the hidden values. The argument may fix the first."""
    treatment = treatment.replace(local=float(bool(local)), spread=1.0)
    if len(held.truth) < _FEWEST:
        return treatment
    blocks = held.blocks()
    strengths = [0.0] * (not local) + list(_STRENGTHS) * (
        local is not False and held.local is not None
    )
    rivals = [treatment.replace(local=strength) for strength in strengths or [treatment.local]]
    for k, one in enumerate(rivals):
        left_out = _left_out(held, one, blocks)
        rivals[k] = one.replace(spread=_spread(left_out.mean(), left_out, len(blocks), doubt))

    def loss(one: Treatment) -> float:
        scores = held.scored(dataclasses.replace(one, power=None, bounds=(None, None)))
        return math.sqrt(scores.crps * scores.interval_score) * (1 + _MARGIN * (one.local > 0))

    return min(rivals, key=loss)


def doubt_of(scores: Validation) -> str | None:
    """What to warn of, if the intervals held clearly too few of the hidden values."""
    groups = [("the values", scores.n, scores.coverage, _POOR)]
    if scores.roughness is not None:
        for what, where in (
            ("roughness", "the values in the roughest places"),
            ("distance", "the values farthest from the data"),
        ):
            last = scores.coverage_by(what)[-1]
            groups.append((where, last.n, last.coverage, _POOR_IN_A_FIFTH))
    for where, n, coverage, poor in groups:
        if coverage < poor - 2 * math.sqrt(poor * (1 - poor) / n):
            held = f"95% intervals held only {coverage:.0%} of {where}"
            return f"the error bars are too narrow: in validation, {held}"
    return None
