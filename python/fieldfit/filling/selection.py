"""The choice of a model for `fill`, by how well it predicts hidden cells.

Likelihood is decided at the shortest lags, and gaps are often tens of cells wide, so the model
with the best likelihood can fill worst. Candidates are judged on the task itself instead.
"""

import dataclasses
import functools
import itertools
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fieldfit._support.checks import Array, Mask
from fieldfit._support.notices import holding
from fieldfit._support.progress import steps
from fieldfit._support.text import table
from fieldfit.errors import FieldfitError
from fieldfit.estimators import MaximumLikelihood, Method, Vecchia
from fieldfit.filling.cycles import possible_cycles
from fieldfit.filling.scales import possible_scales
from fieldfit.fitting.estimation import Options
from fieldfit.fitting.fits import fit_observations
from fieldfit.fitting.result import Fit
from fieldfit.inputs import Observations
from fieldfit.models import Matern, Model
from fieldfit.models.treatment import PLAIN, Asked, Treatment
from fieldfit.prediction.calibration import calibrated
from fieldfit.prediction.folds import SCHEMES, make_folds
from fieldfit.prediction.scores import Validation
from fieldfit.prediction.validation import Folds, HeldOut
from fieldfit.sites import Design, Grid, Points
from fieldfit.solvers import choose_solver

Choice = TypeVar("Choice")

MARGIN = 0.005
"""The share by which a candidate must lower the CRPS to replace a simpler one."""
_CLEAR_LOSS = 1.03  # where a smoother model loses by this much, a still smoother one loses too
_STRONGER = 0.03  # the margin for a stronger transform, whose risk lies in a few huge errors
_WORSE_MEAN = 1.15  # the most that a transform may raise the RMSE
FEWEST = 30  # values, below which cross-validation is mostly chance
_MOST_CELLS, _MOST_POINTS = 250_000, 20_000  # more would rank the candidates no better


@dataclass(frozen=True)
class Candidate:
    nu: float = 0.5
    anisotropic: bool = False
    trend: str = "constant"
    stretched: bool = False

    @property
    def template(self) -> Model:
        free = ["ratio", "angle"] * self.anisotropic + ["stretch"] * self.stretched
        return Matern(self.nu).replace(**dict.fromkeys(free))

    def __str__(self) -> str:
        shape = f"{'an' * self.anisotropic}isotropic{', stretched' * self.stretched}"
        return f"nu {self.nu:g}, {shape}, {self.trend} trend"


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
            f"candidate had to lower the CRPS by {MARGIN:.1%} to replace a simpler one."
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


def challenged(
    score: Callable[[Choice], float], best: Choice, rivals: list[Choice], margin: float
) -> Choice:
    """The best of the rivals that lower its score by this share, or else `best` itself."""
    to_beat = score(best) * (1 - margin)
    return min((rival for rival in rivals if score(rival) < to_beat), key=score, default=best)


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

    better = functools.partial(challenged, crps, margin=MARGIN)

    def with_term(best: Candidate, term: str) -> Candidate:
        return better(best, [dataclasses.replace(best, trend=_with_term(best.trend, term))])

    best = Candidate(trend=trend or "constant", stretched=stretched)
    for cycle in cycles:
        best = with_term(best, cycle)
    best = better(best, [dataclasses.replace(best, anisotropic=True)] * planar)
    smooth, smoother, rough = (dataclasses.replace(best, nu=nu) for nu in (1.0, 1.5, 0.25))
    is_too_smooth = math.inf > crps(smooth) > crps(best) * _CLEAR_LOSS
    best = better(best, [smooth, rough] if is_too_smooth else [smooth, smoother, rough])
    return best if trend else with_term(best, "linear")


def fullest_window(
    observed: Array | Mask, gaps: Array | Mask | None, room: int
) -> tuple[slice, ...]:
    """Of at most `room` cells, and as square as may be: that with most of both data and gaps."""
    sides = list(observed.shape)
    for rank, axis in enumerate(np.argsort(sides)):
        sides[axis] = min(sides[axis], int(room ** (1 / (len(sides) - rank))))
        room //= sides[axis]
    cuts = [
        [
            slice(k, k + side)
            for k in np.linspace(0, size - side, math.ceil(size / side)).astype(int)
        ]
        for size, side in zip(observed.shape, sides, strict=True)
    ]

    def merit(window: tuple[slice, ...]) -> float:
        return float(
            observed[window].mean() ** 2 * (0.01 + (0 if gaps is None else gaps[window].mean()))
        )

    return max(itertools.product(*cuts), key=merit)


def _manageable(
    data: Observations, values: Array, gaps: Mask | None
) -> tuple[Observations, Array, Mask | None]:
    """Of a large lattice, the window with most of both data and gaps; of many points, a patch."""
    sites, observed = data.source.sites, data.source.mask
    if not isinstance(sites, Grid):
        if data.n <= _MOST_POINTS:
            return data, values, gaps
        distances = np.linalg.norm(sites.coords - np.median(data.source.coords, axis=0), axis=1)
        return (
            data.restricted(distances <= np.sort(distances[observed])[_MOST_POINTS]),
            values,
            gaps,
        )
    if sites.size <= _MOST_CELLS:
        return data, values, gaps
    window = fullest_window(observed, gaps, _MOST_CELLS)
    return data.cropped(window), values[window], None if gaps is None else gaps[window]


def _has_third_axis(design: Design) -> bool:
    if design.dimension != 3 or (isinstance(design.sites, Points) and design.sites.on_sphere):
        return False
    return bool(design.along(slice(0, 2)).diameter and design.along(slice(2, 3)).diameter)


class Comparison:
    """Candidates on one part of the data, with the same values hidden for all."""

    def __init__(
        self, data: Observations, values: Array, targets: Design, quick: Method, options: Options
    ) -> None:
        own = targets.sites is data.source.sites
        self.data, self.values, self._gaps = _manageable(
            data, values, targets.mask if own else None
        )
        self._targets = targets if self.data is data else None
        self._quick, self._options, self._masks = quick, options, ("", list[Mask]())
        self.fits: dict[tuple[Treatment, Candidate], Fit] = {}
        self._held: dict[tuple[Treatment, Candidate], HeldOut | str] = {}

    def _folds(self, fit: Fit) -> Folds:
        """Made after the first fit, whose stretch says which sites are near."""
        if not self._masks[1]:
            gaps = np.zeros_like(self.data.source.mask) if self._gaps is None else self._gaps
            count, rng = 3 if gaps.any() else 5, np.random.default_rng(self._options.seed)
            self._masks = make_folds(
                self.data, "auto", count, rng, gaps, self._targets, fit.model.known("stretch")
            )
        return Folds(fit.observations, fit.system, *self._masks)

    def _start(self, scale: Treatment, candidate: Candidate) -> Model | None:
        like = (
            fit.model
            for (on, one), fit in self.fits.items()
            if (on, one.anisotropic) == (scale, candidate.anisotropic)
        )
        return next(like, None) if candidate.anisotropic or candidate.stretched else None

    def held_out(self, scale: Treatment, candidate: Candidate) -> HeldOut | str:
        """Or why it could not be fitted."""
        if (key := (scale, candidate)) not in self._held:
            try:
                data = self.data.with_trend(candidate.trend).transformed(scale, self.values)
                start = dataclasses.replace(self._options, near=self._start(scale, candidate))
                self.fits[key] = fit_observations(data, candidate.template, self._quick, start)
                self._held[key] = self._folds(self.fits[key]).predicted()
            except FieldfitError as error:
                self._held[key] = str(error)
        return self._held[key]

    def treated(
        self, scale: Treatment, candidate: Candidate, local: bool | None
    ) -> tuple[Treatment, Validation | None]:
        """With the error bars that suit it, and its scores then, on the data's scale."""
        if isinstance(held := self.held_out(scale, candidate), str):
            return scale, None
        try:
            held = self._folds(self.fits[scale, candidate]).with_surroundings(held)
            treatment = calibrated(held, scale, local)
            return treatment, held.scored(treatment)
        except FieldfitError:
            return scale, None

    def best_scale(
        self, scales: list[Treatment], candidate: Candidate, local: bool | None
    ) -> tuple[Treatment, dict[Treatment, Validation]]:
        """A strong transform can sharpen the intervals and yet ruin the mean."""
        tried = {one: self.treated(one, candidate, local)[1] for one in scales if len(scales) > 1}
        scores = {one: found for one, found in tried.items() if found}
        best = next(iter(scores), scales[0])
        for scale, one in scores.items():
            keeps_mean = one.rmse <= _WORSE_MEAN * min(other.rmse for other in scores.values())
            best = scale if keeps_mean and one.crps < scores[best].crps * (1 - _STRONGER) else best
        return best, scores


def select(
    data: Observations,
    values: Array,
    targets: Design,
    choose_trend: bool,
    options: Options,
    asked: Asked | None,
) -> Selection:
    """Compare candidates on the observed cells alone. `targets` are what will be predicted.

    Without `asked`, no treatment is chosen.
    """
    design, stretched = data.design, _has_third_axis(data.design)
    method = Vecchia() if choose_solver(design, options.solver).approximate else MaximumLikelihood()
    scales = possible_scales(values, asked, design.noise is not None) if asked else [PLAIN]
    first = Candidate(trend=data.trend.kind, stretched=stretched)
    if data.n < FEWEST + len(data.trend.coefficients):
        return Selection(first, {}, method, treatment=scales[0])
    trial = Comparison(
        data, values, targets, Vecchia() if design.dimension <= 3 else method, options
    )
    scores: dict[Candidate, Validation | str] = {}

    def crps(candidate: Candidate) -> float:
        if candidate not in scores:
            held = trial.held_out(scale, candidate)
            scores[candidate] = held if isinstance(held, str) else held.scored()
            advance()
        score = scores[candidate]
        return score.crps if isinstance(score, Validation) else math.inf

    planar = (design.dimension == 2 or stretched) and (
        not isinstance(design.sites, Grid) or min(design.sites.shape[:2]) > 1
    )
    cycles = possible_cycles(data) if choose_trend else []
    # The final fit gives any warnings that matter.
    with steps("Choosing a model", 4 + planar + choose_trend + len(cycles)) as advance, holding():
        scale, by_scale = trial.best_scale(scales, first, asked.local if asked else None)
        chosen = climb(crps, planar, None if choose_trend else first.trend, stretched, cycles)
        treatment, validation = (
            trial.treated(scale, chosen, asked.local) if asked else (scale, None)
        )
    fit = trial.fits.get((scale, chosen))
    return Selection(
        chosen, scores, method, fit.model if fit else None, treatment, by_scale, validation
    )
