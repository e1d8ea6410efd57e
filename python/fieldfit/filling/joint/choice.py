"""The choice of a way to borrow, once for a stack, by how well it predicts hidden values."""

import contextlib
import dataclasses
import math
import textwrap
from dataclasses import dataclass, field

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit._support.text import table
from fieldfit.errors import FieldfitError
from fieldfit.estimators import Vecchia
from fieldfit.filling.joint import spacetime
from fieldfit.filling.joint.cube import Cube, Estimate
from fieldfit.filling.joint.hiding import ENOUGH_HIDDEN, folds_of
from fieldfit.filling.joint.ways import ALONE, IN_TURN, LEVELS, REGRESSION, SPACETIME, Borrower, Way
from fieldfit.filling.options import FillOptions
from fieldfit.filling.scales import possible_scales
from fieldfit.filling.selection import FEWEST, Candidate, Comparison, select
from fieldfit.fitting.estimation import Options, probe_seed
from fieldfit.inputs import Observations
from fieldfit.models import Model
from fieldfit.models.families import as_asked, for_values
from fieldfit.models.treatment import PLAIN, Asked, Treatment
from fieldfit.prediction.calibration import calibrated, doubt_of
from fieldfit.prediction.validation import HeldOut
from fieldfit.sites import Design

MARGIN = 0.01
"""The share by which a way must lower the error to replace a simpler one."""
_COMPARED_VALUES, _FEWEST_SITES = (100_000, 1_500_000), 64 * 64  # in a part of the stack
_SITES_FOR_SCALES = 128 * 128
_SHARES = (1.0, 0.5, 0.25, 0.1)
_CLEAR_GAIN = 0.1
_ENOUGH_TO_CALIBRATE = 6000  # hidden values; a tail needs more than a mean square does
_CLOSE = 1.15  # where one mechanism errs this much more than the other, it adds nothing to it
# One field is quicker to fill, and its samples are those of one model. A regression must beat it by
# this share of what it gains, which is about what chance gives.
_FOR_ONE_FIELD = 0.15
_LOST = 1.2  # a way that errs this much more than the best in the first folds gets no more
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


def _typical_task(
    cube: Cube, layers: Indices, kind: str
) -> tuple[Observations, Array, Design] | None:
    """The fullest of the layers with gaps, with its values, and the gaps of a typical one."""
    counts, gaps = cube.observed.sum(axis=1), cube.wanted.sum(axis=1)
    varied = [k for k in layers.tolist() if counts[k] > 1 and np.nanstd(cube.values[k])]
    if not varied:
        return None
    holed = sorted([k for k in varied if gaps[k]] or varied, key=lambda k: gaps[k])
    layer, shape = max(holed, key=lambda k: counts[k]), cube.sites.shape
    wanted = cube.wanted[holed[2 * len(holed) // 3]].reshape(shape)
    return (
        cube.observations(layer, kind),
        cube.values[layer].reshape(shape),
        Design(cube.sites, wanted),
    )


def _layer_model(cube: Cube, kind: str, numerics: Options) -> Model:
    task = _typical_task(cube, np.arange(len(cube)), kind)
    return (select(*task, False, numerics, None).chosen if task else Candidate()).template


def _powers(cube: Cube, kind: str, asked: Asked, numerics: Options) -> dict[int, float | None]:
    """For each quantity, as for one field."""
    found = {}
    for layers in cube.series():
        if cube.wanted.any() and not cube.wanted[layers].any():
            continue
        scales = possible_scales(cube.values[layers], asked, cube.noise is not None)
        if len(scales) > 1 and (task := _typical_task(cube, layers, kind)) and task[0].n >= FEWEST:
            first = Candidate(trend=task[0].trend.kind)
            best = Comparison(*task, Vecchia(), numerics).best_scale(scales, first, asked.local)[0]
            found[int(cube.groups[layers[0]])] = best.power
    return found


def scales_of(
    cube: Cube, model: Model | None, asked: Asked, powers: dict[int, float | None]
) -> dict[int, Treatment]:
    """By group. A chosen transform is left out where these values do not call for it."""
    found = {}
    for layers in cube.series():
        group, values = int(cube.groups[layers[0]]), cube.values[layers][cube.observed[layers]]
        if model is None:
            scales = possible_scales(values, asked, cube.noise is not None)
            found[group] = next(
                (one for one in scales if one.power == powers.get(group)), scales[0]
            )
        else:
            own = for_values(model, asked, values) if values.size else as_asked(model, asked)
            found[group] = own.treatment
    return found


class _Trial:
    """Folds of hidden values, and each way's errors on them."""

    def __init__(self, cube: Cube, template: Model, kind: str, rng: np.random.Generator) -> None:
        self.cube = cube
        self._more = (Borrower(fold, template, kind) for fold in folds_of(cube, rng))
        self.folds: list[Borrower] = []
        self._hide(ENOUGH_HIDDEN)
        self.shapes: dict[Way, dict[int, Model]] = {}
        self.scores: dict[Way, float] = {}
        self._alone = self._errors([fold.alone.mean for fold in self.folds])
        self.scored, self._complete = ~np.isnan(self._alone), [self._alone]
        self._group = np.concatenate(
            [cube.groups[np.nonzero(fold.cube.wanted)[0]] for fold in self.folds]
        )[self.scored]

    def _hide(self, enough: int) -> None:
        while sum(one.cube.wanted.sum() for one in self.folds) < enough and (
            fold := next(self._more, None)
        ):
            self.folds.append(fold)

    def _at_hidden(self, arrays: list[Array]) -> Array:
        return np.concatenate(
            [one[fold.cube.wanted] for one, fold in zip(arrays, self.folds, strict=True)]
        )

    def _errors(self, means: list[Array]) -> Array:
        return self._at_hidden([self.cube.values - mean for mean in means])

    def _ratio(self, errors: Array) -> float:
        """Of the first few hidden values.

        Each quantity counts by their number, whatever its units.
        """
        alone, scored = self._alone[: len(errors)], self.scored[: len(errors)]
        errors, groups = np.where(np.isnan(errors), alone, errors), self._group[: scored.sum()]
        if not scored.any():
            return 1.0
        ours, theirs = (np.bincount(groups, one[scored] ** 2) for one in (errors, alone))
        ratios = np.divide(ours, theirs, out=np.ones_like(ours), where=theirs > 0)
        return math.sqrt(np.average(ratios, weights=np.bincount(groups)))

    def score(self, way: Way) -> float:
        """Its RMSE, as a share of that of each layer alone."""
        if way not in self.scores:
            self.scores[way], errors = math.inf, np.empty(0)
            with contextlib.suppress(FieldfitError, np.linalg.LinAlgError):
                like = next((one for one in reversed(self.shapes.values()) if one), {})
                shapes = self.shapes[way] = self.folds[0].shapes(way, like)
                for fold in self.folds:
                    mean = fold.estimate(way, shapes, False, quick=True).mean
                    errors = np.append(errors, (self.cube.values - mean)[fold.cube.wanted])
                    least = min(self._ratio(one[: len(errors)]) for one in self._complete)
                    if len(errors) >= ENOUGH_HIDDEN / 3 and self._ratio(errors) > _LOST * least:
                        break
                self._complete += [errors] * (len(errors) == len(self._alone))
                self.scores[way] = self._ratio(errors)
        return self.scores[way]

    def held_out(self, way: Way, local: bool) -> tuple[HeldOut, float]:
        """With the share of inherited variance that suits the errors best.

        A residual's model already holds some of what is inherited. This ends the comparison, since
        it may add folds.
        """
        self._hide(_ENOUGH_TO_CALIBRATE)
        found = [one.estimate(way, self.shapes[way], True, local, quick=True) for one in self.folds]
        rivals = {share: self._held([one.inheriting(share) for one in found]) for share in _SHARES}

        def loss(share: float) -> float:
            """Of Laplace's law at its best scale, which a few wild errors do not sway."""
            held = rivals[share]
            spread = held.spread * Treatment(local=0.85).widening(held.local)
            return float(
                np.log(np.mean(abs(held.truth - held.centre) / spread) + 1e-300)
                + np.log(spread).mean()
            )

        best = min(rivals, key=loss) if len(rivals[1.0].truth) else 1.0
        return rivals[best], best

    def _held(self, found: list[Estimate]) -> HeldOut:
        """Each quantity is in units of its own."""
        cube, ones = self.cube, np.ones(self.cube.values.shape)
        mean = self._at_hidden([one.mean for one in found])
        variance = self._at_hidden(
            [0 * ones if one.variance is None else one.variance for one in found]
        )
        factors = self._at_hidden([ones if one.local is None else one.local for one in found])
        truth = self._at_hidden([cube.values] * len(found))
        layers, sites = np.hstack([np.nonzero(fold.cube.wanted) for fold in self.folds])
        known = (variance > 0) & ~np.isnan(mean)
        groups, errors = cube.groups[layers[known]], (truth - mean)[known]
        units = np.bincount(groups, abs(errors))[groups] / np.bincount(groups)[groups] + 1e-100
        spread, places = np.sqrt(variance[known]) / units, cube.places()[sites[known]]
        return HeldOut(errors / units, 0 * errors, spread, places, local=factors[known])


def _best(trial: _Trial, template: Model, open_ended: bool, must_borrow: bool) -> Way:
    """From the simplest way to the dearest.

    `open_ended` lets the smoothness differ from the layers'.
    """

    def better(best: Way, rivals: list[Way], margin: float = MARGIN) -> Way:
        to_beat = trial.score(best) * (1 - margin)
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
    return best if must_borrow and is_usable else better(alone, [best])


def _choose_on(cube: Cube, model: Model | None, kind: str, options: FillOptions) -> Borrowing:
    numerics, asked, must_borrow = (
        Options(seed=probe_seed(options.seed)),
        options.asked,
        bool(options.joint),
    )
    part = cube.cropped(np.arange(len(cube)), _SITES_FOR_SCALES)
    powers = {} if model else _powers(part, kind, asked, numerics)
    cube = cube.transformed(scales_of(cube, model, asked, powers))
    template = (model or _layer_model(cube, kind, numerics)).treated(PLAIN)
    local = as_asked(model, asked).treatment.local > 0 if model else asked.local
    trial = _Trial(cube, template, kind, np.random.default_rng(numerics.seed))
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
