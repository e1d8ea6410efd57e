"""The choice of a model for `fill`, by how well it predicts hidden cells.

Likelihood is decided at the shortest lags, and gaps are often tens of cells wide, so the model
with the best likelihood can fill worst. Candidates are judged on the task itself instead.
"""

import dataclasses
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fieldfit._support.checks import Array
from fieldfit._support.notices import holding
from fieldfit._support.progress import steps
from fieldfit._support.text import table
from fieldfit.estimators import MaximumLikelihood, Method, Vecchia
from fieldfit.estimators.likelihood import QuickVecchia
from fieldfit.fitting.estimation import Options, can_estimate
from fieldfit.inputs import Observations
from fieldfit.models import Model
from fieldfit.models.treatment import PLAIN, Treatment, TreatmentOptions
from fieldfit.prediction.folds import SCHEMES
from fieldfit.prediction.scores import Validation
from fieldfit.selection.comparison import MARGIN, Candidate, Comparison
from fieldfit.selection.cycles import possible_cycles
from fieldfit.selection.scales import possible_scales
from fieldfit.selection.validation import challenged
from fieldfit.sites import Design, Grid, Points
from fieldfit.solvers import choose_solver

_CLEAR_LOSS = 1.03  # where a smoother model loses by this much, a still smoother one loses too
# Near ties with nu = 1/4 are common, and fall either way with the folds. They go to the exponential
# model, which carries the data's level farther into a gap.
_ROUGHER = 0.025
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


def _with_term(kind: str, term: str) -> str:
    return term if kind == "constant" else f"{kind}+{term}"


def climb(
    crps: Callable[[Candidate], float],
    planar: bool,
    trend: str | None,
    stretched: bool = False,
    cycles: Sequence[str] = (),
) -> Candidate:
    """From the exponential model, try each cycle, anisotropy, other smoothnesses and a slope."""

    def better(best: Candidate, rivals: list[Candidate], margin: float = MARGIN) -> Candidate:
        return challenged(crps, best, rivals, margin)

    def with_term(best: Candidate, term: str) -> list[Candidate]:
        return [dataclasses.replace(best, trend=_with_term(best.trend, term))]

    best = Candidate(trend=trend or "constant", stretched=stretched)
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


def select(
    data: Observations,
    values: Array,
    targets: Design,
    choose_trend: bool,
    options: Options,
    wanted: TreatmentOptions | None,
    typical: Array | None = None,
    named: str | Method = "auto",
) -> Selection:
    """Compare candidates on the observed cells alone. `targets` are what will be predicted.

    Without `wanted`, no treatment is chosen. It must suit `typical` values, by default these.
    Only candidates that the `named` method can estimate are tried.
    """
    design, stretched = data.design, _has_third_axis(data.design)
    method = Vecchia() if choose_solver(design, options.solver).approximate else MaximumLikelihood()
    if isinstance(design.sites, Grid) and design.n > _MOST_FOR_EXACT:
        method = QuickVecchia()
    scales = (
        possible_scales(values if typical is None else typical, wanted, design.noise is not None)
        if wanted
        else [PLAIN]
    )
    first = Candidate(trend=data.trend.kind, stretched=stretched)
    if data.n < FEWEST_TO_COMPARE + len(data.trend.coefficients):
        return Selection(first, {}, method, treatment=scales[0])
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

    planar = (design.dimension == 2 or stretched) and (
        not isinstance(design.sites, Grid) or min(design.sites.shape[:2]) > 1
    )
    planar = planar and can_estimate(named, Candidate(anisotropic=True).template)
    cycles = possible_cycles(data) if choose_trend else []
    # The final fit gives any warnings that matter.
    with steps("Choosing a model", 4 + planar + choose_trend + len(cycles)) as advance, holding():
        scale, by_scale = comparison.best_scale(scales, first, wanted.local if wanted else None)
        chosen = climb(crps, planar, None if choose_trend else first.trend, stretched, cycles)
        treatment, validation = (
            comparison.treated(scale, chosen, wanted.local) if wanted else (scale, None)
        )
    fit = comparison.fits.get((scale, chosen))
    return Selection(
        chosen, scores, method, fit.model if fit else None, treatment, by_scale, validation
    )
