"""The choice of a way to borrow, once for a stack, by how well it predicts hidden values."""

import dataclasses
import functools
import math
import textwrap
from dataclasses import dataclass, field

import numpy as np

from fieldfit._support.text import table
from fieldfit.filling.joint import spacetime
from fieldfit.filling.joint.cube import Cube
from fieldfit.filling.joint.quantities import chosen_powers, layer_model, scales_of
from fieldfit.filling.joint.trial import Trial
from fieldfit.filling.joint.ways import ALONE, IN_TURN, LEVELS, REGRESSION, SPACETIME, Borrower, Way
from fieldfit.filling.options import FillOptions
from fieldfit.filling.selection import challenged
from fieldfit.fitting.estimation import Options, probe_seed
from fieldfit.models import Model
from fieldfit.models.families import as_asked
from fieldfit.models.treatment import PLAIN, Treatment
from fieldfit.prediction.calibration import calibrated, doubt_of

MARGIN = 0.01
"""The share by which a way must lower the error to replace a simpler one."""
_COMPARED_VALUES, _FEWEST_SITES = (100_000, 1_500_000), 64 * 64  # in a part of the stack
_SITES_FOR_SCALES = 128 * 128
_CLEAR_GAIN = 0.1
_CLOSE = 1.15  # where one mechanism errs this much more than the other, it adds nothing to it
# One field is quicker to fill, and its samples are those of one model. A regression must beat it by
# this share of what it gains, which is about what chance gives.
_FOR_ONE_FIELD = 0.15
_PASSING = 0.2  # the share of a layer's pattern that its neighbours in time have, and others lack


@dataclass(frozen=True, eq=False)
class Borrowing:
    """How a stack's layers borrow, and why."""

    chosen: Way
    template: Model
    """Of each layer alone."""
    trend: str
    scores: dict[Way, float] = field(default_factory=dict)
    """The RMSE of each way that was tried, as a share of that of each layer alone."""
    hidden: int = 0
    treatment: Treatment = PLAIN
    """The `local` and `spread` of all that borrow."""
    shapes: dict[int, Model] = field(default_factory=dict)
    """Of the field in space and time, for each series of layers."""
    powers: dict[int, float | None] = field(default_factory=dict)
    """The transform of each series that may call for one."""
    doubt: str | None = None
    inheritance: float = 1.0
    """The share of the variance inherited from other fills that counts."""

    @property
    def gain(self) -> float:
        """The share by which borrowing lowered the RMSE."""
        return 1 - self.scores.get(self.chosen, 1.0)

    def summary(self) -> str:
        if not self.scores:
            return f"Chose {self.chosen}: there are too few values to compare ways to borrow."
        rows = [
            [str(way), f"{score:.3f}", "chosen" * (way == self.chosen)]
            for way, score in self.scores.items()
        ]
        why = f"Chose {self.chosen}. On {self.hidden:,} values hidden under the stack's own gaps, "
        if self.chosen.name == ALONE:
            why += f"no way to borrow lowered the RMSE by {MARGIN:.0%}."
        else:
            side = "lower" if self.gain >= 0 else "higher"
            why += f"its RMSE was {abs(self.gain):.0%} {side} than that of each layer alone."
        why = " ".join([why, *self.treatment.words()])
        if scales := [
            str(Treatment(one).transform) for one in self.powers.values() if one is not None
        ]:
            why += f" Skewed layers are transformed: {', '.join(dict.fromkeys(scales))}."
        return f"{textwrap.fill(why, 88)}\n\n{table([['way', 'RMSE / alone', ''], *rows])}"


def _has_passing_patterns(borrower: Borrower) -> bool:
    """Whether layers that follow each other are clearly more alike than others."""
    cube, alone, shares = borrower.cube, borrower.alone, []
    for layers in cube.series():
        fitted = [k for k in layers.tolist() if k in alone.sheets]
        if len(fitted) < 2:
            return False
        correlation = np.atleast_2d(np.corrcoef(alone.mean[fitted][:, cube.needed]))
        far = correlation[np.triu_indices(len(fitted), 5)].mean() if len(fitted) > 8 else 0.0
        shares.append((correlation.diagonal(1).mean() - far) / (1 - far + 1e-12))
    return bool(np.mean(shares) > _PASSING)


def _best(trial: Trial, template: Model, open_ended: bool, must_borrow: bool) -> Way:
    """From the simplest way to the dearest.

    `open_ended` lets the smoothness differ from the layers'.
    """

    better = functools.partial(challenged, trial.score)
    alone, cube = Way(ALONE, template), trial.cube
    trial.scores[alone], trial.shapes[alone] = 1.0, {}
    # What other layers leave unexplained is mostly rough, however smooth the layers are.
    best = Way(REGRESSION, template.replace(nu=0.5, ratio=1, angle=0) if open_ended else template)
    if spacetime.is_possible(cube) and _has_passing_patterns(trial.folds[0]):
        volume = template.replace(stretch=None)
        names = [SPACETIME] * (cube.covariates is None) + [LEVELS]
        moving = min((Way(name, volume) for name in names), key=trial.score)
        # In turn, each layer keeps its own level and pattern, so both must have done well alone.
        close = _CLOSE * trial.score(moving)
        both = (
            trial.score(best) < min(1 - _CLEAR_GAIN, close)
            and trial.score(Way(LEVELS, volume)) < close
        )
        best = better(moving, [best], _FOR_ONE_FIELD * max(0.0, 1 - trial.score(moving)))
        best = better(best, [Way(IN_TURN, volume)] * both, _CLEAR_GAIN / 2)
    if best.name == REGRESSION and "nu" not in template.free and template.smoothness > 0.5:
        best = better(best, [Way(REGRESSION, template)], _CLEAR_GAIN)
    is_usable = trial.score(best) < math.inf
    return best if must_borrow and is_usable else better(alone, [best], MARGIN)


def _choose_on(cube: Cube, model: Model | None, kind: str, options: FillOptions) -> Borrowing:
    numerics, asked, must_borrow = (
        Options(seed=probe_seed(options.seed)),
        options.asked,
        bool(options.joint),
    )
    part = cube.cropped(np.arange(len(cube)), _SITES_FOR_SCALES)
    powers = {} if model else chosen_powers(part, kind, asked, numerics)
    cube = cube.transformed(scales_of(cube, model, asked, powers))
    template = (model or layer_model(cube, kind, numerics)).treated(PLAIN)
    local = as_asked(model, asked).treatment.local > 0 if model else asked.local
    trial = Trial(cube, template, kind, np.random.default_rng(numerics.seed))
    if trial.scored.sum() < 10:
        way = Way(REGRESSION if must_borrow else ALONE, template)
        return Borrowing(way, template, kind, treatment=Treatment(local=float(bool(local))))
    chosen = _best(trial, template, model is None, must_borrow)
    found = Borrowing(chosen, template, kind, trial.scores, int(trial.scored.sum()))
    if chosen.name == ALONE:
        return found
    # These variances are approximate, so any correction that the hidden values suggest is made.
    held, share = trial.held_out(chosen, local is not False)
    treatment = calibrated(held, PLAIN, local, doubt=0)
    doubt = doubt_of(held.scored(treatment)) if len(held.truth) else None
    return dataclasses.replace(
        found,
        treatment=treatment,
        shapes=trial.shapes[chosen],
        powers=powers,
        doubt=doubt,
        inheritance=share,
    )


def choose(whole: Cube, model: Model | None, options: FillOptions) -> Borrowing:
    """On observed values alone.

    A part of the scene settles a clear gain. Otherwise a larger part decides, since scenes differ
    from place to place.
    """
    # A slope that suits one layer is a risk in one that is mostly hidden, so none is tried.
    kind = options.trend if isinstance(options.trend, str) else "constant"
    kind = "covariates" if whole.covariates else kind
    for values in _COMPARED_VALUES:
        room = max(_FEWEST_SITES, values // len(whole))
        found = _choose_on(whole.cropped(np.arange(len(whole)), room), model, kind, options)
        if found.gain > _CLEAR_GAIN or whole.sites.size <= room:
            break
    return found
