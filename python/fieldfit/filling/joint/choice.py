"""The choice of a way to borrow, once for a stack, by how well it predicts hidden values."""

import contextlib
import math
import textwrap
from dataclasses import dataclass, field

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.text import table
from fieldfit.errors import FieldfitError
from fieldfit.filling.joint import spacetime
from fieldfit.filling.joint.cube import Cube
from fieldfit.filling.joint.hiding import folds_of
from fieldfit.filling.joint.ways import ALONE, IN_TURN, LEVELS, REGRESSION, SPACETIME, Borrower, Way
from fieldfit.filling.selection import Candidate, select
from fieldfit.fitting.estimation import Options
from fieldfit.models import Model
from fieldfit.prediction.validation import Z95
from fieldfit.sites import Design

MARGIN = 0.01
"""The share by which a way must lower the error to replace a simpler one."""
_COMPARED_VALUES, _FEWEST_SITES = (100_000, 1_500_000), 64 * 64  # in a part of the stack
_CLEAR_GAIN = 0.1
_CLOSE = 1.15  # where one mechanism errs this much more than the other, it adds nothing to it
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
    spread: float = 1.0
    """The factor on standard deviations with which 95% intervals held 95% of the hidden values."""
    shapes: dict[int, Model] = field(default_factory=dict)
    """Of the field in space and time, for each series of layers."""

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
        if self.spread != 1:
            why += f" Error bars are scaled by {self.spread:.2f}, to hold 95% of those values."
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


def _layer_model(cube: Cube, kind: str | None, numerics: Options) -> Candidate:
    """As for one field: on the fullest of the layers with gaps, under the gaps of a typical one."""
    counts, gaps = cube.observed.sum(axis=1), cube.wanted.sum(axis=1)
    varied = [k for k in range(len(cube)) if counts[k] > 1 and np.nanstd(cube.values[k])]
    if not varied:
        return Candidate(trend=kind or "constant")
    holed = sorted([k for k in varied if gaps[k]] or varied, key=lambda k: gaps[k])
    data = cube.observations(max(holed, key=lambda k: counts[k]), kind or "constant")
    wanted = cube.wanted[holed[2 * len(holed) // 3]].reshape(cube.sites.shape)
    return select(data, Design(cube.sites, wanted), kind is None, numerics).chosen


class _Trial:
    """Folds of hidden values, and each way's errors on them."""

    def __init__(self, cube: Cube, template: Model, kind: str, rng: np.random.Generator) -> None:
        self.cube = cube
        self.folds = [Borrower(fold, template, kind) for fold in folds_of(cube, rng)]
        self.shapes: dict[Way, dict[int, Model]] = {}
        self.scores: dict[Way, float] = {}
        self._alone = self._errors([fold.alone.mean for fold in self.folds])
        self.scored = ~np.isnan(self._alone)
        self._group = np.concatenate(
            [cube.groups[np.nonzero(fold.cube.wanted)[0]] for fold in self.folds]
        )[self.scored]

    def _at_hidden(self, arrays: list[Array]) -> Array:
        return np.concatenate(
            [one[fold.cube.wanted] for one, fold in zip(arrays, self.folds, strict=True)]
        )

    def _errors(self, means: list[Array]) -> Array:
        return self._at_hidden([self.cube.values - mean for mean in means])

    def score(self, way: Way) -> float:
        """Each quantity counts in proportion to its hidden values, whatever its units."""
        if way not in self.scores:
            self.scores[way] = math.inf
            with contextlib.suppress(FieldfitError, np.linalg.LinAlgError):
                like = next((one for one in reversed(self.shapes.values()) if one), {})
                shapes = self.shapes[way] = self.folds[0].shapes(way, like)
                errors = self._errors(
                    [fold.estimate(way, shapes, False, True).mean for fold in self.folds]
                )
                errors = np.where(np.isnan(errors), self._alone, errors)
                ours, theirs = (
                    np.bincount(self._group, one[self.scored] ** 2) for one in (errors, self._alone)
                )
                ratios = np.divide(ours, theirs, out=np.ones_like(ours), where=theirs > 0)
                self.scores[way] = math.sqrt(np.average(ratios, weights=np.bincount(self._group)))
        return self.scores[way]

    def spread(self, way: Way) -> float:
        estimates = [fold.estimate(way, self.shapes[way], True, True) for fold in self.folds]
        variances = self._at_hidden([one.variance for one in estimates if one.variance is not None])
        z = abs(self._errors([one.mean for one in estimates]))[variances > 0] / np.sqrt(
            variances[variances > 0]
        )
        return calibration(z[~np.isnan(z)])


def calibration(z: Array) -> float:
    if len(z) < 50:
        return 1.0
    return math.pow(np.quantile(z, 0.95) / Z95, len(z) / (len(z) + 200))


def _best(trial: _Trial, template: Model, open_ended: bool, must_borrow: bool) -> Way:
    """From the simplest way to the dearest.

    `open_ended` lets the smoothness differ from the layers'.
    """

    def better(best: Way, rivals: list[Way]) -> Way:
        to_beat = trial.score(best) * (1 - MARGIN)
        return min(
            (one for one in rivals if trial.score(one) < to_beat), key=trial.score, default=best
        )

    alone, cube = Way(ALONE, template), trial.cube
    trial.scores[alone], trial.shapes[alone] = 1.0, {}
    # What other layers leave unexplained is mostly rough, however smooth the layers are.
    best = Way(REGRESSION, template.replace(nu=0.5, ratio=1, angle=0) if open_ended else template)
    if spacetime.is_possible(cube) and _has_passing_patterns(trial.folds[0]):
        volume = template.replace(stretch=None)
        names = [SPACETIME] * (cube.covariates is None) + [LEVELS]
        moving = min((Way(name, volume) for name in names), key=trial.score)
        if trial.score(best) < min(1 - 10 * MARGIN, _CLOSE * trial.score(moving)):
            moving = better(moving, [Way(IN_TURN, volume)])
        best = better(best, [moving])
    if best.name == REGRESSION:
        best = better(best, [Way(REGRESSION, template)])
    return best if must_borrow else better(alone, [best])


def _choose_on(
    cube: Cube, model: Model | None, kind: str | None, must_borrow: bool, numerics: Options
) -> Borrowing:
    candidate = (
        _layer_model(cube, kind, numerics) if model is None else Candidate(trend=kind or "constant")
    )
    template, kind = model or candidate.template, candidate.trend
    trial = _Trial(cube, template, kind, np.random.default_rng(numerics.seed))
    if trial.scored.sum() < 10:
        return Borrowing(Way(REGRESSION if must_borrow else ALONE, template), template, kind)
    chosen = _best(trial, template, model is None, must_borrow)
    spread = 1.0 if chosen.name == ALONE else trial.spread(chosen)
    return Borrowing(
        chosen, template, kind, trial.scores, int(trial.scored.sum()), spread, trial.shapes[chosen]
    )


def choose(
    whole: Cube, model: Model | None, kind: str | None, must_borrow: bool, numerics: Options
) -> Borrowing:
    """On observed values alone. `model` and `kind` are the user's, or are chosen too.

    A part of the scene settles a clear gain. Otherwise a larger part decides, since scenes
    differ from place to place.
    """
    kind = "covariates" if whole.covariates else kind
    for values in _COMPARED_VALUES:
        room = max(_FEWEST_SITES, values // len(whole))
        part = whole.cropped(np.arange(len(whole)), room)
        found = _choose_on(part, model, kind, must_borrow, numerics)
        if found.gain > _CLEAR_GAIN or whole.sites.size <= room:
            break
    return found
