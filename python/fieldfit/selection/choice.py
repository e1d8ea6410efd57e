"""The choice of a model for `fill`, by how well it predicts hidden cells.

Likelihood is decided at the shortest lags, and gaps are often tens of cells wide, so the model
with the best likelihood can fill worst. Candidates are judged on the task itself instead.
"""

import contextlib
import dataclasses
import functools
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit import policy
from fieldfit._support.checks import Array
from fieldfit._support.notices import holding
from fieldfit._support.progress import steps
from fieldfit._support.text import table
from fieldfit.errors import FieldfitError
from fieldfit.estimators import MaximumLikelihood, Method, Vecchia
from fieldfit.estimators.likelihood import QuickLikelihood, QuickVecchia
from fieldfit.fitting.estimation import Options, can_estimate, check_estimable
from fieldfit.fitting.shrinkage import CURVED, SHRUNK
from fieldfit.models import Matern, Model
from fieldfit.models.treatment import PLAIN, Treatment, TreatmentOptions
from fieldfit.observations import Observations
from fieldfit.observations.effects import NO_EFFECTS, Effects
from fieldfit.observations.trend import COVARIATES, has_covariates, joined, profile_term, terms_of
from fieldfit.prediction.folds import SCHEMES
from fieldfit.prediction.scores import Validation
from fieldfit.selection.comparison import (
    Candidate,
    Key,
    ModelComparison,
    best_scale,
    straight,
)
from fieldfit.selection.cycles import Whitened, calendar_periods, unnamed_cycle
from fieldfit.selection.field_comparison import FieldComparison
from fieldfit.selection.reach import not_narrowed, share_beyond_spacing, untested_words
from fieldfit.selection.scales import least_skewed, possible_scales
from fieldfit.selection.series_choice import SeriesComparison
from fieldfit.sites import Design, Grid, Points
from fieldfit.solvers import KalmanSolver, choose_solver
from fieldfit.solvers.choice import for_repeated_work
from fieldfit.solvers.lattice.patches import patch_sides


def _cells(scores: Validation) -> list[str]:
    return [f"{scores.crps:.4g}", f"{scores.rmse:.4g}", f"{scores.coverage:.3f}"]


_REPLACED = (
    "Its fill lay far outside the data, so a plain model took its place. No score of validation "
    "holds for that one."
)


@dataclass(frozen=True, eq=False)
class Selection:
    """What was chosen for one field. It is the `selection` of that field's fill."""

    chosen: Candidate
    scores: dict[Candidate, Validation | str]
    """The scores of each candidate that was tried, or why it could not be fitted."""
    method: Method
    """The estimator for the final fit, to all the data."""
    model: Model | None = None
    """The chosen candidate's estimates in the comparison."""
    treatment: Treatment = PLAIN
    scales: dict[Treatment, Validation] = dataclasses.field(default_factory=dict)
    """The scores of each transform that was tried, on the data's scale."""
    validation: Validation | None = None
    """The scores of the chosen candidate with its treatment, on the data's scale."""
    solver: str | None = None
    """The solver for the final fit, if it needs a certain one."""
    effects: Effects | None = None
    """The covariates' effects, if the comparison had all the data to learn them from."""
    untested: float = 0.0
    """The share of the gaps that lie beyond what validation could test, so not under its scores."""
    part: Array | None = None
    """If values were hidden in only a part of the data, the corners of the box around them."""
    was_replaced: bool = False
    """Whether the chosen model's fill failed the last check, so that a plain one took its place."""

    def remarks(self) -> list[str]:
        """Set the validation beside the best plain method's, and say what it does not cover."""
        if self.was_replaced:
            return [_REPLACED]
        if not (self.validation and (plain := self.validation.plain)):
            return []
        best = min(plain, key=plain.__getitem__)
        beside = (
            f"On the hidden values the RMSE was {self.validation.rmse:.4g} (all "
            f"{self.validation.n:,} of them), and that of the best plain method, {best}, was "
            f"{plain[best]:.4g}."
        )
        return [beside, *untested_words(self.untested)]

    def summary(self) -> str:
        best = self.scores.get(self.chosen)
        if self.was_replaced:
            return textwrap.fill(f"Chose {self.chosen} at first. {_REPLACED}", 88)
        if not isinstance(best, Validation):
            return f"Chose {self.chosen}: there are too few values to compare models."
        is_transformed = self.treatment.power is not None
        heading = "candidate, on the transformed scale" if is_transformed else "candidate"
        rows = [[heading, "CRPS", "RMSE", "coverage", ""]]
        for candidate, scores in self.scores.items():
            cells = ["failed", "", ""] if isinstance(scores, str) else _cells(scores)
            rows.append([str(candidate), *cells, "chosen" if candidate == self.chosen else ""])
        how = SCHEMES[str(best.scheme)]
        why = (
            f"Chose {self.chosen}. Candidates predicted {best.n:,} observed values hidden {how}. "
            "Where two were close, more values settled it, or else the likelihood."
        )
        if self.chosen.model and not self.chosen.is_lines:
            why = (
                f"Chose {self.chosen}. Its terms were added one by one, each where it clearly "
                f"raised the likelihood, and it was checked on {best.n:,} observed values hidden "
                f"{how}."
            )
        parts = [textwrap.fill(why, 88), table(rows)]
        if self.scales:
            rows = [["on the data's scale", "CRPS", "RMSE", "coverage", ""]]
            for scale, scores in self.scales.items():
                mark = "chosen" if scale.power == self.treatment.power else ""
                rows.append([f"transform {scale.transform}", *_cells(scores), mark])
            parts.insert(0, table(rows))
        if (last := self.validation) and (self.treatment != PLAIN or last.n != best.n):
            final = (
                f"With its final error bars, on {last.n:,} values and the data's scale, the CRPS "
                f"was {last.crps:.4g} and the coverage {last.coverage:.3f}."
            )
            parts.append(textwrap.fill(final, 88))
        return "\n\n".join([*parts, *(textwrap.fill(one, 88) for one in self.remarks())])


def _proposals(
    comparison: FieldComparison, is_planar: bool, cycles: Sequence[str], may_slope: bool
) -> Iterator[Key]:
    """Change one thing of the leader at a time: effects, cycles, shape, slope, and the ground."""

    def changed(**changes: Any) -> Key:
        return comparison.leader[0], dataclasses.replace(comparison.leader[1], **changes)

    def with_term(term: str) -> Key:
        return changed(trend=joined([*terms_of(comparison.leader[1].trend), term]))

    if comparison.leader[1].effects:
        yield changed(effects=CURVED)
    yield from map(with_term, cycles)
    if may_slope and comparison.leader[1].stretched:
        yield with_term(profile_term(comparison.whole.design.coords[:, 2]))
    if is_planar:
        yield changed(anisotropic=True)
    yield changed(nu=1.0)
    if comparison.leader[1].nu < 1 or not comparison.leader[1].barriers:
        yield changed(nu=1.5 if comparison.leader[1].nu == 1 else 0.25)
    if may_slope:
        yield with_term("linear")
    if comparison.may_have_barriers:
        yield changed(barriers=True, nu=min(comparison.leader[1].nu, 1.0))
        if comparison.leader[1].barriers and comparison.leader[1].nu < 1:
            yield changed(nu=1.0)  # a step across the barrier may have made it seem rough
    if comparison.may_have_directions:
        yield changed(directions=True)


def has_third_axis(design: Design) -> bool:
    if design.dimension != 3 or (isinstance(design.sites, Points) and design.sites.on_sphere):
        return False
    return bool(design.along(slice(0, 2)).diameter and design.along(slice(2, 3)).diameter)


def may_have_terms(method: str | Method, solver: str) -> bool:
    """Tell whether a series' model may be a sum, when this method and solver are asked for."""
    return method in ("auto", "ml") and solver in ("auto", "kalman")


def _cycles(data: Observations) -> list[str]:
    """List the cycles that a series may have."""
    system = KalmanSolver(data.design).at(Matern(0.5, 1, 20 * data.design.spacing, 0.01))
    known = calendar_periods(data)
    return [*known, *filter(None, [unnamed_cycle(Whitened(data, system), [*known.values()])])]


def _validated(
    comparison: ModelComparison, best: Key, local: bool | None, chosen: Selection
) -> Selection:
    """Add the error bars that the hidden values ask for, as far as those stand for the gaps."""
    treatment, validation = comparison.treated(best, local)
    if validation is None or isinstance(held := comparison.held_out(straight(best)), str):
        return dataclasses.replace(chosen, treatment=treatment)
    untested, corners = (
        comparison.untested(best, validation),
        [held.places.min(0), held.places.max(0)],
    )
    return dataclasses.replace(
        chosen,
        treatment=not_narrowed(treatment, untested),
        validation=validation,
        untested=untested,
        part=None if comparison.saw_all else np.array(corners),
    )


def select_series(
    comparison: SeriesComparison, scales: list[Treatment], local: bool | None
) -> Selection:
    first = functools.cache(comparison.first)
    with steps("Choosing a model", 3) as advance, holding(), contextlib.closing(comparison):
        scale, by_scale = best_scale(scales, lambda k: comparison.on_scale(first(k), local))
        keys = [first(scale)]
        advance()
        keys.append(comparison.last(keys[0]))
        advance()
        plain = [comparison.lines(scale)] if comparison.may_draw_lines else []
        best = comparison.choose(keys[1], [keys[0], *plain], policy.SERIES_DOUBT)
        structure = comparison.structures[best]
        check_estimable(structure.data, best[1].template)
        chosen = Selection(
            best[1],
            comparison.scores(scale),
            QuickLikelihood(),
            structure.model,
            scales=by_scale,
            solver="kalman",
            effects=structure.data.effects if comparison.is_whole else None,
        )
        return _validated(comparison, best, local, chosen)


def select(
    data: Observations,
    values: Array,
    targets: Design,
    choose_trend: bool,
    options: Options,
    wanted: TreatmentOptions | None,
    typical: Array | None = None,
    named: str | Method = "auto",
    is_needed: bool = True,
) -> Selection:
    """Compare candidates on the observed cells alone. `targets` are what will be predicted.

    Without `wanted`, the model has one term, the covariates stay plain, and no treatment is chosen.
    A treatment must suit `typical` values, by default these. Only candidates that the `named`
    method can estimate are tried. Unless a choice `is_needed`, the first is taken.
    """
    design, stretched = data.design, has_third_axis(data.design)
    is_many = choose_solver(design, for_repeated_work(design, options.solver)).approximate
    method: Method = Vecchia() if is_many else MaximumLikelihood()
    is_lattice = isinstance(design.sites, Grid) and options.solver != "kalman"
    on_sample = QuickVecchia(tolerance=1.0, sample=policy.LAST_TERMS // (1 if is_lattice else 2))
    if design.n > (policy.MOST_FOR_EXACT_IF_NOISY if is_lattice else 2 * policy.LAST_TERMS):
        method = on_sample if is_lattice or is_many else method
    is_series, scales, local = design.dimension == 1, [PLAIN], wanted.local if wanted else None
    if wanted:
        own = values if typical is None else typical
        scales = possible_scales(own, wanted, design.noise is not None, is_series)
    effects = SHRUNK if wanted and has_covariates(data.trend.kind) else None
    on_sphere = isinstance(design.sites, Points) and design.sites.on_sphere
    first = Candidate(0.5, False, data.trend.kind, stretched, effects, on_sphere)
    first = dataclasses.replace(first, barriers=scales[0].barriers or bool(design.ground))
    shrunk = data.with_effects(NO_EFFECTS) if effects else data
    if data.n < policy.FEWEST_TO_COMPARE + len(shrunk.trend.coefficients):
        scale = least_skewed(scales, values)
        plain = dataclasses.replace(first, effects=None)
        untested = share_beyond_spacing(data.design.coords, targets.coords)
        return Selection(plain, {}, method, treatment=scale, untested=untested)
    if not is_needed:
        plain = dataclasses.replace(first, effects=None)
        return Selection(plain, {}, QuickLikelihood(), treatment=scales[0], solver="kalman")
    data, is_open = shrunk, choose_trend or (is_series and data.trend.kind == COVARIATES)
    if is_series and wanted and may_have_terms(named, options.solver):
        with contextlib.suppress(FieldfitError):  # then one term may still do
            series = SeriesComparison(data, values, targets, is_open, options)
            return select_series(series, scales, local)
    quick = Vecchia() if design.dimension <= 3 else method
    comparison = FieldComparison(data, values, targets, quick, options, first.barriers)
    if wanted:
        comparison.open_ground(named, first.barriers)
    is_planar = (
        (design.dimension == 2 or stretched or on_sphere)
        and (not isinstance(design.sites, Grid) or min(design.sites.shape[:2]) > 1)
        and can_estimate(named, dataclasses.replace(first, anisotropic=True).template)
    )
    cycles = _cycles(data) if is_open and is_series else []
    count = 2 + is_planar + choose_trend + len(cycles) + bool(effects)
    count += comparison.may_have_barriers + comparison.may_have_directions
    # The final fit gives any warnings that matter.
    with steps("Choosing a model", count) as advance, holding(), contextlib.closing(comparison):
        scale, by_scale = best_scale(scales, lambda k: comparison.on_scale((k, first), local))

        def rivals() -> Iterator[Key]:
            for rival in _proposals(comparison, is_planar, cycles, choose_trend):
                yield rival
                advance()

        best = comparison.choose((scale, first), rivals())
        model = comparison.fits[best].model if best in comparison.fits else None
        is_large = is_lattice and design.n > policy.MOST_FOR_EXACT
        if best[1].barriers:
            method = QuickVecchia()
        elif is_large and model and patch_sides(model, design) is None:
            method = on_sample
        scores, scale = comparison.scores(scale), best[1].on(scale)
        chosen = Selection(best[1], scores, method, model, scale, by_scale)
        return _validated(comparison, best, local, chosen) if wanted else chosen
