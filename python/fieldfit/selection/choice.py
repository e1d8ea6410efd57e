"""The choice of a model for `fill`, by how well it predicts hidden cells.

Likelihood is decided at the shortest lags, and gaps are often tens of cells wide, so the model
with the best likelihood can fill worst. Candidates are judged on the task itself instead.
"""

import contextlib
import dataclasses
import functools
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fieldfit._support.checks import Array
from fieldfit._support.notices import holding
from fieldfit._support.progress import steps
from fieldfit._support.text import table
from fieldfit._support.threads import one_blas_thread
from fieldfit.errors import FieldfitError
from fieldfit.estimators import MaximumLikelihood, Method, Vecchia
from fieldfit.estimators.likelihood import QuickLikelihood, QuickVecchia
from fieldfit.fitting.estimation import Options, can_estimate, check_estimable
from fieldfit.fitting.shrinkage import CURVED, SHRUNK
from fieldfit.inputs import Observations
from fieldfit.inputs.values.effects import NO_EFFECTS, Effects
from fieldfit.inputs.values.trend import COVARIATES, has_covariates, joined, terms_of
from fieldfit.models import Matern, Model
from fieldfit.models.treatment import PLAIN, Treatment, TreatmentOptions
from fieldfit.prediction.folds import SCHEMES
from fieldfit.prediction.scores import Validation
from fieldfit.selection.comparison import MARGIN, Candidate, Comparison, best_scale
from fieldfit.selection.cycles import Whitened, calendar_periods, unnamed_cycle
from fieldfit.selection.scales import possible_scales
from fieldfit.selection.series_choice import SeriesComparison
from fieldfit.sites import Design, Grid, Points
from fieldfit.solvers import KalmanSolver, choose_solver

_CLEAR_LOSS = 1.03  # where a smoother model loses by this much, a still smoother one loses too
# Near ties with nu = 1/4 are common, and fall either way with the folds. They go to the exponential
# model, which carries the data's level farther into a gap.
_ROUGHER = 0.025
_DISTRUST = 2.0  # standard errors by which hidden values must overrule a series' likelihood
FEWEST_TO_COMPARE = 30  # values, below which cross-validation is mostly chance
_MOST_FOR_EXACT = 2**16  # sites. On more, no fill could show what the exact likelihood adds


def _cells(scores: Validation) -> list[str]:
    return [f"{scores.crps:.4g}", f"{scores.rmse:.4g}", f"{scores.coverage:.3f}"]


@dataclass(frozen=True, eq=False)
class Selection:
    chosen: Candidate
    scores: dict[Candidate, Validation | str]
    """Of each candidate that was tried, or why it could not be fitted."""
    method: Method
    """For the final fit, to all the data."""
    model: Model | None = None
    """The chosen candidate's estimates in the comparison."""
    treatment: Treatment = PLAIN
    scales: dict[Treatment, Validation] = dataclasses.field(default_factory=dict)
    """The scores of each transform that was tried, on the data's scale."""
    validation: Validation | None = None
    """Of the chosen candidate with its treatment, likewise."""
    solver: str | None = None
    """For the final fit, if it needs a certain one."""
    effects: Effects | None = None
    """Of the covariates, if the comparison had all the data to learn them from."""

    def summary(self) -> str:
        best = self.scores.get(self.chosen)
        if not isinstance(best, Validation):
            return f"Chose {self.chosen}: there are too few values to compare models."
        rows = [["candidate", "CRPS", "RMSE", "coverage", ""]]
        for candidate, one in self.scores.items():
            cells = ["failed", "", ""] if isinstance(one, str) else _cells(one)
            rows.append([str(candidate), *cells, "chosen" * (candidate == self.chosen)])
        how = SCHEMES[str(best.scheme)]
        why = (
            f"Chose {self.chosen}. It best predicted {best.n:,} observed values hidden {how}; a "
            "candidate had to lower the CRPS by a margin to replace a simpler one."
        )
        if self.chosen.model:
            why = (
                f"Chose {self.chosen}. Its terms were added one by one, each where it clearly "
                f"raised the likelihood, and it was checked on {best.n:,} observed values hidden "
                f"{how}."
            )
        parts = [textwrap.fill(why, 88), table(rows)]
        if self.scales:
            rows = [
                [
                    f"transform {scale.transform}",
                    *_cells(one),
                    "chosen" * (scale.power == self.treatment.power),
                ]
                for scale, one in self.scales.items()
            ]
            parts.insert(0, table([["on the data's scale", "CRPS", "RMSE", "coverage", ""], *rows]))
        if self.validation and self.treatment != PLAIN:
            parts.append(
                f"With its treatment the CRPS was {self.validation.crps:.4g}, "
                f"and the coverage {self.validation.coverage:.3f}."
            )
        return "\n\n".join(parts)


def climb(
    crps: Callable[[Candidate], float],
    planar: bool,
    trend: str | None,
    stretched: bool = False,
    cycles: Sequence[str] = (),
    first: Candidate | None = None,
) -> Candidate:
    """From the exponential model, try curved effects of any covariates, each cycle, anisotropy,
    other smoothnesses and a slope.
    """

    def better(best: Candidate, rivals: list[Candidate], margin: float = MARGIN) -> Candidate:
        return min(
            (k for k in rivals if crps(k) < crps(best) * (1 - margin)), key=crps, default=best
        )

    def with_term(best: Candidate, term: str) -> list[Candidate]:
        return [dataclasses.replace(best, trend=joined([*terms_of(best.trend), term]))]

    best = first or Candidate(trend=trend or "constant", stretched=stretched)
    if best.effects:
        best = better(best, [dataclasses.replace(best, effects=CURVED)])
    for cycle in cycles:
        best = better(best, with_term(best, cycle))
    if planar:
        best = better(best, [dataclasses.replace(best, anisotropic=True)])
    smooth, smoother, rough = (dataclasses.replace(best, nu=nu) for nu in (1.0, 1.5, 0.25))
    is_too_smooth = math.inf > crps(smooth) > crps(best) * _CLEAR_LOSS
    best = better(best, [smooth] if is_too_smooth else [smooth, smoother])
    if best.nu < 1:
        best = better(best, [rough], _ROUGHER)
    return best if trend else better(best, with_term(best, "linear"))


def _has_third_axis(design: Design) -> bool:
    if design.dimension != 3 or (isinstance(design.sites, Points) and design.sites.on_sphere):
        return False
    return bool(design.along(slice(0, 2)).diameter and design.along(slice(2, 3)).diameter)


def may_have_terms(method: str | Method, solver: str) -> bool:
    """Whether a series' model may be a sum, when these were asked for."""
    return method in ("auto", "ml") and solver in ("auto", "kalman")


def _cycles(data: Observations) -> list[str]:
    """That a series may have."""
    system = KalmanSolver(data.design).at(Matern(0.5, 1, 20 * data.design.spacing, 0.01))
    known = calendar_periods(data)
    return [*known, *filter(None, [unnamed_cycle(Whitened(data, system), [*known.values()])])]


def of_series(
    comparison: SeriesComparison, scales: list[Treatment], local: bool | None
) -> Selection:
    first = functools.cache(comparison.first)
    with steps("Choosing a model", 3) as advance, holding(), one_blas_thread:
        scale, by_scale = best_scale(scales, lambda one: comparison.on_scale(first(one), local))
        keys = [first(scale)]
        advance()
        keys.append(comparison.last(keys[0]))
        advance()
        for key in keys:
            comparison.validation.held_out(key)
        best = comparison.validation.challenged(keys[1], keys[:1], _DISTRUST)
        treatment, validation = comparison.treated(best, local)
    held = {key[1]: comparison.validation.held_out(key) for key in keys}
    scores = {k: one if isinstance(one, str) else one.scored() for k, one in held.items()}
    found = comparison.structures[best]
    check_estimable(found.data, best[1].template)
    return Selection(
        best[1],
        scores,
        QuickLikelihood(),
        found.model,
        treatment,
        by_scale,
        validation,
        "kalman",
        found.data.effects if comparison.is_whole else None,
    )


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
    design, stretched = data.design, _has_third_axis(data.design)
    method = Vecchia() if choose_solver(design, options.solver).approximate else MaximumLikelihood()
    if isinstance(design.sites, Grid) and design.n > _MOST_FOR_EXACT and options.solver != "kalman":
        method = QuickVecchia()
    is_series, scales, local = design.dimension == 1, [PLAIN], wanted.local if wanted else None
    if wanted:
        own = values if typical is None else typical
        scales = possible_scales(own, wanted, design.noise is not None, is_series)
    effects = SHRUNK if wanted and has_covariates(data.trend.kind) else None
    on_sphere = isinstance(design.sites, Points) and design.sites.on_sphere
    first = Candidate(0.5, False, data.trend.kind, stretched, effects, on_sphere)
    shrunk = data.with_effects(NO_EFFECTS) if effects else data
    if data.n < FEWEST_TO_COMPARE + len(shrunk.trend.coefficients):
        return Selection(dataclasses.replace(first, effects=None), {}, method, treatment=scales[0])
    if not is_needed:
        plain, quick = dataclasses.replace(first, effects=None), QuickLikelihood()
        return Selection(plain, {}, quick, treatment=scales[0], solver="kalman")
    data, is_open = shrunk, choose_trend or (is_series and data.trend.kind == COVARIATES)
    if is_series and wanted and may_have_terms(named, options.solver):
        with contextlib.suppress(FieldfitError):  # then one term may still do
            series = SeriesComparison(data, values, targets, is_open, options)
            return of_series(series, scales, local)
    comparison = Comparison(
        data, values, targets, Vecchia() if design.dimension <= 3 else method, options
    )
    scores: dict[Candidate, Validation | str] = {}

    def crps(candidate: Candidate) -> float:
        if candidate not in scores:
            held = comparison.validation.held_out((scale, candidate))
            scores[candidate] = held if isinstance(held, str) else held.scored()
            advance()
        return comparison.validation.score((scale, candidate))

    planar = (design.dimension == 2 or stretched or on_sphere) and (
        not isinstance(design.sites, Grid) or min(design.sites.shape[:2]) > 1
    )
    planar = planar and can_estimate(named, dataclasses.replace(first, anisotropic=True).template)
    cycles = _cycles(data) if is_open and is_series else []
    count = 4 + planar + choose_trend + len(cycles) + bool(effects)
    # The final fit gives any warnings that matter.
    with steps("Choosing a model", count) as advance, holding():
        scale, by_scale = best_scale(scales, lambda one: comparison.on_scale((one, first), local))
        chosen = climb(
            crps, planar, None if choose_trend else first.trend, stretched, cycles, first
        )
        treatment, validation = (
            comparison.treated((scale, chosen), local) if wanted else (scale, None)
        )
    fit = comparison.fits.get((scale, chosen))
    return Selection(
        chosen, scores, method, fit.model if fit else None, treatment, by_scale, validation
    )
