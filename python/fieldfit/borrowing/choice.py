"""The choice of a way to borrow, once for a stack, by how well it predicts hidden values."""

import dataclasses
import functools
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.notices import holding
from fieldfit._support.text import table
from fieldfit.borrowing import spacetime
from fieldfit.borrowing.candidates import (
    ALONE,
    IN_TURN,
    LEVELS,
    REGRESSION,
    SPACETIME,
    JointCandidate,
    JointKriging,
    residual_template,
)
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.quantities import layer_model, scales_of
from fieldfit.borrowing.validation import JointComparison
from fieldfit.fitting.estimation import can_estimate
from fieldfit.models import Model
from fieldfit.models.families import with_options
from fieldfit.models.treatment import PLAIN, Treatment, TreatmentOptions
from fieldfit.prediction.calibration import calibrated, doubt_of
from fieldfit.selection.validation import challenged

MARGIN = 0.01
"""The share by which a way must lower the error to replace a simpler one."""
_COMPARED_VALUES, _FEWEST_SITES = (100_000, 1_500_000), 64 * 64  # in a part of the stack
_CLEAR_GAIN = 0.1
_CLOSE = 1.15  # where one mechanism errs this much more than the other, it adds nothing to it
_PASSING = 0.2  # the share of a layer's pattern that its neighbours in time have, and others lack


@dataclass(frozen=True, eq=False)
class Borrowing:
    """How a stack's layers borrow, and why."""

    chosen: JointCandidate
    template: Model
    """Of each layer alone."""
    trend: str
    scores: dict[JointCandidate, float] = field(default_factory=dict)
    """The RMSE of each way that was tried, as a share of that of each layer alone."""
    hidden: int = 0
    treatment: Treatment = PLAIN
    """The `local` and `spread` of all that borrow."""
    shapes: dict[int, Model] = field(default_factory=dict)
    """Of the field in space and time, for each quantity."""
    scales: dict[int, Treatment] = field(default_factory=dict)
    """The transform and the bounds of each quantity."""
    doubt: str | None = None
    inheritance: float = 1.0
    """The share of the variance inherited from other fills that counts."""
    drivers: tuple[str, ...] = ()
    """Of a table of series, a sentence on each column that others help."""

    @property
    def gain(self) -> float:
        """The share by which borrowing lowered the RMSE."""
        return 1 - self.scores.get(self.chosen, 1.0)

    @property
    def powers(self) -> dict[int, float | None]:
        return {quantity: scale.power for quantity, scale in self.scales.items()}

    def summary(self) -> str:
        if not self.scores:
            return f"Chose {self.chosen}: there are too few values to compare ways to borrow."
        rows = [
            [str(way), f"{score:.3f}", "chosen" if way == self.chosen else ""]
            for way, score in self.scores.items()
        ]
        why = f"Chose {self.chosen}. On {self.hidden:,} values hidden under the stack's own gaps, "
        if self.chosen.name == ALONE:
            why += f"no way to borrow lowered the RMSE by {MARGIN:.0%}."
        else:
            side = "lower" if self.gain >= 0 else "higher"
            why += f"its RMSE was {abs(self.gain):.0%} {side} than that of each layer alone."
        why = " ".join([why, *self.treatment.words()])
        scales = [str(one.transform) for one in self.scales.values() if one.power is not None]
        if scales and self.chosen.name != ALONE:
            why += f" Skewed layers are transformed: {', '.join(dict.fromkeys(scales))}."
        paragraphs = [textwrap.fill(one, 88) for one in (why, *self.drivers)]
        return "\n\n".join([*paragraphs, table([["way", "RMSE / alone", ""], *rows])])


def _has_passing_patterns(fold: JointKriging) -> bool:
    """Whether layers that follow each other are clearly more alike than others."""
    cube, alone, shares = fold.cube, fold.alone, []
    for layers in cube.series().values():
        fitted = [k for k in layers.tolist() if k in alone.krigings]
        if len(fitted) < 2:
            return False
        correlation = np.atleast_2d(np.corrcoef(alone.mean[fitted][:, cube.needed]))
        far = correlation[np.triu_indices(len(fitted), 5)].mean() if len(fitted) > 8 else 0.0
        shares.append((correlation.diagonal(1).mean() - far) / (1 - far + 1e-12))
    return bool(np.mean(shares) > _PASSING)


def _best(comparison: JointComparison, is_given: bool, must_borrow: bool) -> JointCandidate:
    """From the simplest candidate to the dearest. A model that `is_given` keeps its smoothness."""
    cube, template, score = comparison.cube, comparison.alone.template, comparison.score
    better, residual = functools.partial(challenged, score), residual_template(template)
    # What other layers leave unexplained is mostly rough, however smooth the layers are.
    rough = residual if is_given else residual.replace(nu=0.5, ratio=1, angle=0)
    best, volume = JointCandidate(REGRESSION, rough), template.replace(stretch=None)
    if (
        spacetime.is_possible(cube)
        and can_estimate(cube.method, volume)
        and _has_passing_patterns(comparison.folds[0])
    ):
        levels = JointCandidate(LEVELS, volume)
        moving = min((JointCandidate(SPACETIME, volume), levels), key=score)
        is_close = max(score(best), score(moving)) < _CLOSE * min(score(best), score(moving))
        # In turn, each layer keeps its own level and pattern, so both must have done well alone.
        close = _CLOSE * score(moving)
        both_help = score(best) < min(1 - _CLEAR_GAIN, close) and score(levels) < close
        if is_close and score(moving) < 1 - MARGIN:  # a few clouds would decide it by chance
            comparison.hide_more()
        best = min(best, moving, key=score)
        if both_help:
            in_turn = JointCandidate(IN_TURN, residual.replace(stretch=None))
            best = better(best, [in_turn], _CLEAR_GAIN / 2)
    if best.name == REGRESSION and "nu" not in template.free and template.smoothness > 0.5:
        best = better(best, [JointCandidate(REGRESSION, residual)], _CLEAR_GAIN)
    if must_borrow and score(best) < math.inf:
        return best
    return better(comparison.alone, [best], MARGIN)


def _choose_on(
    cube: Cube, model: Model | None, trend: str, local: bool | None, must_borrow: bool
) -> Borrowing:
    template = (model or layer_model(cube)).treated(PLAIN)
    comparison = JointComparison(cube, template, np.random.default_rng(cube.numerics.seed))
    if comparison.count < 10:
        chosen = comparison.alone
        if must_borrow:
            chosen = JointCandidate(REGRESSION, residual_template(template))
        return Borrowing(chosen, template, trend, treatment=Treatment(local=float(bool(local))))
    chosen = _best(comparison, model is not None, must_borrow)
    found = Borrowing(chosen, template, trend, comparison.validation.scores, comparison.count)
    if chosen.name == ALONE:
        return found
    # These variances are approximate, so any correction that the hidden values suggest is made.
    held, share = comparison.for_calibration(chosen, local is not False)
    treatment, shapes = calibrated(held, PLAIN, local, doubt=0), comparison.shapes[chosen]
    doubt = doubt_of(held.scored(treatment)) if len(held.truth) else None
    if cube.method != "auto":
        shapes = JointKriging(cube, template).shapes(chosen, shapes)
    return dataclasses.replace(
        found, treatment=treatment, shapes=shapes, doubt=doubt, inheritance=share
    )


def choose(
    whole: Cube,
    model: Model | None,
    trend: str,
    treatments: Mapping[int, TreatmentOptions],
    typical: Mapping[int, Array],
    must_borrow: bool,
) -> Borrowing:
    """On observed values alone. `typical` has a sample of each quantity from the whole stack.

    To save time, the candidates are compared on a crop. If none wins clearly, they are compared
    again on a larger one, since scenes differ from place to place.
    """
    scales, options = scales_of(whole, model, treatments, typical), treatments[0]
    local = with_options(model, options).treatment.local > 0 if model else options.local
    for values in _COMPARED_VALUES:
        room = max(_FEWEST_SITES, values // len(whole))
        crop = whole.cropped(np.arange(len(whole)), room).transformed(scales)
        with holding():
            found = _choose_on(crop, model, trend, local, must_borrow)
        if found.gain > _CLEAR_GAIN or whole.sites.size <= room:
            break
    return dataclasses.replace(found, scales=scales)
