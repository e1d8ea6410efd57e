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

import numpy as np

from fieldfit._support.checks import Array, Mask
from fieldfit._support.notices import holding
from fieldfit._support.progress import steps
from fieldfit._support.text import table
from fieldfit.errors import FieldfitError
from fieldfit.estimators import MaximumLikelihood, Method, Vecchia
from fieldfit.filling.cycles import possible_cycles
from fieldfit.fitting.estimation import Options
from fieldfit.fitting.fits import fit_observations
from fieldfit.inputs import Observations
from fieldfit.models import Matern, Model
from fieldfit.prediction.folds import SCHEMES, make_folds
from fieldfit.prediction.validation import Validation, cross_validate
from fieldfit.sites import Design, Grid, Points
from fieldfit.solvers import choose_solver

MARGIN = 0.005
"""The share by which a candidate must lower the CRPS to replace a simpler one."""
_FEWEST = 30  # values, below which cross-validation is mostly chance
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


@dataclass(frozen=True, eq=False)
class Selection:
    chosen: Candidate
    scores: dict[Candidate, Validation | str]
    """Of each candidate that was tried, or why it could not be fitted."""
    method: Method
    """For the final fit, to all the data."""
    model: Model | None = None
    """The chosen candidate's estimates in the comparison."""

    def summary(self) -> str:
        best = self.scores.get(self.chosen)
        if not isinstance(best, Validation):
            return f"Chose {self.chosen}: there are too few values to compare models."
        rows = [["candidate", "CRPS", "RMSE", "coverage", ""]]
        for candidate, one in self.scores.items():
            cells = (
                ["failed", "", ""]
                if isinstance(one, str)
                else [f"{one.crps:.4g}", f"{one.rmse:.4g}", f"{one.coverage:.3f}"]
            )
            rows.append([str(candidate), *cells, "chosen" * (candidate == self.chosen)])
        how = SCHEMES[str(best.scheme)]
        why = (
            f"Chose {self.chosen}. It best predicted {best.n:,} observed values hidden {how}; a "
            f"candidate had to lower the CRPS by {MARGIN:.1%} to replace a simpler one."
        )
        return f"{textwrap.fill(why, 88)}\n\n{table(rows)}"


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

    def better(best: Candidate, rivals: list[Candidate]) -> Candidate:
        to_beat = crps(best) * (1 - MARGIN)
        return min((rival for rival in rivals if crps(rival) < to_beat), key=crps, default=best)

    def with_term(best: Candidate, term: str) -> Candidate:
        return better(best, [dataclasses.replace(best, trend=_with_term(best.trend, term))])

    best = Candidate(trend=trend or "constant", stretched=stretched)
    for cycle in cycles:
        best = with_term(best, cycle)
    best = better(best, [dataclasses.replace(best, anisotropic=True)] * planar)
    best = better(best, [dataclasses.replace(best, nu=nu) for nu in (1.0, 1.5, 0.25)])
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


def _manageable(data: Observations, gaps: Mask | None) -> tuple[Observations, Mask | None]:
    """Of a large lattice, the window with most of both data and gaps; of many points, a patch."""
    sites, observed = data.source.sites, data.source.mask
    if not isinstance(sites, Grid):
        if data.n <= _MOST_POINTS:
            return data, gaps
        distances = np.linalg.norm(sites.coords - np.median(data.source.coords, axis=0), axis=1)
        return data.restricted(distances <= np.sort(distances[observed])[_MOST_POINTS]), gaps
    if sites.size <= _MOST_CELLS:
        return data, gaps
    window = fullest_window(observed, gaps, _MOST_CELLS)
    return data.cropped(window), None if gaps is None else gaps[window]


def _has_third_axis(design: Design) -> bool:
    if design.dimension != 3 or (isinstance(design.sites, Points) and design.sites.on_sphere):
        return False
    return bool(design.along(slice(0, 2)).diameter and design.along(slice(2, 3)).diameter)


def select(data: Observations, targets: Design, choose_trend: bool, options: Options) -> Selection:
    """Compare candidates on the observed cells alone. `targets` are what will be predicted."""
    design, stretched = data.design, _has_third_axis(data.design)
    method = Vecchia() if choose_solver(design, options.solver).approximate else MaximumLikelihood()
    trend = None if choose_trend else data.trend.kind
    if data.n < _FEWEST + len(data.trend.coefficients):
        return Selection(Candidate(trend=data.trend.kind, stretched=stretched), {}, method)
    own = targets.sites is data.source.sites
    whole, (data, gaps) = data, _manageable(data, targets.mask if own else None)
    gaps = np.zeros_like(data.source.mask) if gaps is None else gaps
    scores: dict[Candidate, Validation | str] = {}
    fitted: dict[Candidate, Model] = {}
    quick = Vecchia() if design.dimension <= 3 else method

    @functools.cache
    def folds() -> tuple[str, list[Mask]]:
        """Made after the first fit, whose stretch says which sites are near."""
        count, rng = 3 if gaps.any() else 5, np.random.default_rng(options.seed)
        stretch = next(iter(fitted.values())).known("stretch")
        return make_folds(
            data, "auto", count, rng, gaps, targets if data is whole else None, stretch
        )

    def crps(candidate: Candidate) -> float:
        if candidate not in scores:
            like = [
                model for one, model in fitted.items() if one.anisotropic == candidate.anisotropic
            ]
            near = like[0] if like and (candidate.anisotropic or stretched) else None
            try:
                detrended = data.with_trend(candidate.trend)
                start = dataclasses.replace(options, near=near)
                fit = fit_observations(detrended, candidate.template, quick, start)
                fitted[candidate] = fit.model
                scores[candidate] = cross_validate(detrended, fit.system, *folds())
            except FieldfitError as error:
                scores[candidate] = str(error)
            advance()
        score = scores[candidate]
        return score.crps if isinstance(score, Validation) else math.inf

    planar = (design.dimension == 2 or stretched) and (
        not isinstance(design.sites, Grid) or min(design.sites.shape[:2]) > 1
    )
    cycles = possible_cycles(whole) if choose_trend else []
    with steps("Choosing a model", 4 + planar + choose_trend + len(cycles)) as advance, holding():
        chosen = climb(
            crps, planar, trend, stretched, cycles
        )  # the final fit gives any warnings that matter
    return Selection(chosen, scores, method, fitted.get(chosen))
