"""The model and the trend of a series, built up term by term by the exact likelihood.

A series has many scales, from its noise to its seasons, and a sum gives each a term of its own. So
here the likelihood, unlike that of one term on a map, is not decided by the shortest lags alone.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldfit._support.algebra import mix
from fieldfit._support.checks import Array, Mask
from fieldfit.errors import ConvergenceError
from fieldfit.estimators.likelihood import climb, vecchia_maximum
from fieldfit.estimators.problem import Problem
from fieldfit.fitting.estimation import least_nugget
from fieldfit.fitting.shrinkage import CURVED, with_effects
from fieldfit.inputs import Observations
from fieldfit.inputs.values.observations import assemble
from fieldfit.inputs.values.trend import (
    FEWEST_STEPS,
    has_covariates,
    joined,
    period_of,
    periodic_terms,
    terms_of,
)
from fieldfit.models import Cycle, Matern, Model, Sum, Treatment
from fieldfit.selection.cycles import (
    Whitened,
    calendar_periods,
    spectral_lines,
    unnamed_cycle,
    useful_terms,
)
from fieldfit.selection.spectrum import Periodogram
from fieldfit.sites import Design
from fieldfit.solvers import KalmanSolver, System
from fieldfit.solvers.terms import Probing, gls_contrast

SMOOTH_AND_ROUGH = Matern(1.5) + Matern(0.5)
_TOLERANCE = 0.7  # standard errors, which is a quarter of a unit of log-likelihood
_HARMONICS = 6
_FEWEST_DRIFTING_TURNS = 4
_SLIGHT = 0.05  # of the variogram at every lag, below which a term may be spared


def template_of(model: Model) -> Model:
    """With all free that the search estimates. A cycle with harmonics has a fixed period."""

    def freed(term: Model) -> Model:
        if not isinstance(term, Cycle):
            return term.replace(variance=None, range=None, nugget=None)
        period = None if term.harmonics == 1 else term.period
        return term.replace(period=period, variance=None, coherence=None, falloff=None, nugget=0)

    return model.with_terms(freed)


@dataclass(frozen=True, eq=False)
class Likely:
    """A model with its log-likelihood, less Schwarz's penalty."""

    model: Model
    value: float


@dataclass(frozen=True, eq=False)
class Structure:
    """A series with its trend, on one scale, and the model of what the trend leaves.

    The model is fitted where `window` is true, and the trend to all the values.
    """

    data: Observations
    window: Mask
    depths: Array
    """Typical distances from what is to be filled to the data."""
    scale: Treatment
    model: Model | None = None

    @cached_property
    def system(self) -> System:
        assert self.model
        return KalmanSolver(self.data.design).at(self.model)

    @cached_property
    def rest(self) -> Observations:
        """What the trend leaves in the window."""
        data, y = self.data, self.data.residuals
        if self.model and len(data.trend.coefficients) > 1:
            y = mix(gls_contrast(self.system.gram(vectors := data.vectors())), vectors)
        mask, noise = data.source.mask & self.window, data.source.noise
        design = Design(
            data.source.sites, mask, None if noise is None else noise[mask[data.source.mask]]
        )
        kind = "zero" if data.trend.kind == "zero" else "constant"
        return assemble(design, data.spread(y)[mask], kind, data.labels, None)

    @property
    def stake(self) -> float:
        """About the variance of the fill's errors. A term far below it could not help the fill."""
        assert self.model
        lost = 1 - float(np.mean(self.model.envelope(self.depths)))
        return self.model.known("nugget") + self.model.known("variance") * lost

    @cached_property
    def _solver(self) -> KalmanSolver:
        return KalmanSolver(self.rest.design)

    def likely(self, start: Model) -> Likely:
        """From a complete model, or else from a template."""
        template = template_of(start)
        problem = Problem(self.rest, template, self._solver, 0)
        problem = dataclasses.replace(problem, least_nugget=least_nugget(problem))
        if start.free:
            model = vecchia_maximum(problem, _TOLERANCE).model
        else:
            model = climb(problem, self._solver, start, _TOLERANCE).model
        terms, n = self._solver.at(model).likelihood(problem.vectors, [], Probing()), self.rest.n
        return Likely(model, terms.value(n) - len(template.free) * math.log(n) / 2)

    def likeliest(self, best: Likely, starts: Iterator[Model]) -> Likely:
        for start in starts:
            with contextlib.suppress(ConvergenceError, np.linalg.LinAlgError):
                best = max(best, self.likely(start), key=lambda one: one.value)
        return best

    def with_model(self, model: Model) -> "Structure":
        return dataclasses.replace(self, model=model)

    def refitted(self) -> "Structure":
        return self.with_model(self.likely(self.model or SMOOTH_AND_ROUGH).model)

    def with_terms(self, terms: Sequence[str]) -> "Structure":
        return dataclasses.replace(self, data=self.data.with_trend(joined(terms)))

    def with_covariates(self) -> "Structure":
        """Their effects and the model depend on each other, so this may be repeated."""
        data = with_effects(self.data, CURVED, self.scale, self.system)
        return dataclasses.replace(self, data=data).refitted()


def _drifting(found: Structure, model: Model, period: float) -> Iterator[Model]:
    design = found.rest.design
    harmonics = min(_HARMONICS, int(period / design.spacing / 2 + 1e-6))
    if harmonics > 1 and design.diameter > _FEWEST_DRIFTING_TURNS * period:
        variogram = model.known("variance") * (1 - float(model.envelope(period / 8)))
        variance = (variogram + 0.1 * model.known("nugget")) / 2
        yield model + Cycle(period, variance, 5 * period, harmonics=harmonics)


def _oscillating(found: Structure, model: Model) -> Iterator[Model]:
    """In the band where the model most lacks power, if it clearly does in any."""
    rest = found.rest
    white = Whitened(rest, KalmanSolver(rest.design).at(model)).periodogram(1)
    if len(white.power) < 10:
        return
    centres, sizes, ratios = white.bands()
    gains = sizes * (np.maximum(ratios, 1) - 1 - np.log(np.maximum(ratios, 1)))
    if (
        gains[best := int(gains.argmax())] > 3
        and centres[best] * rest.design.spacing < 1 / FEWEST_STEPS
    ):
        raw = Periodogram.of(rest.design, rest.residuals).bands()[2][best]
        variance = 2 * raw * sizes[best] * rest.design.spacing / rest.design.diameter
        period = 1 / float(centres[best])
        if variance > _SLIGHT * found.stake:
            yield model + Cycle(period, float(variance), 2 * period, harmonics=1)


def _simpler(found: Structure, model: Model) -> Iterator[Model]:
    """Without the Matérn term that matters less, or with a smoother one in place of both."""
    design = found.rest.design
    lags = np.geomspace(design.spacing, max(design.diameter / 10, design.spacing), 20)
    parts = np.array([k.known("variance") * (1 - k.envelope(lags)) for k in model.terms])
    shares = (parts / (parts.sum(axis=0) + model.known("nugget"))).max(axis=1)
    lesser = int(shares[:2].argmin())
    if len(model.terms) == 2 or shares[lesser] < 10 * _SLIGHT:
        kept, *others = (k for index, k in enumerate(model.terms) if index != lesser)
        variance = kept.known("variance") + model.terms[lesser].known("variance")
        kept = kept.replace(variance=variance, nugget=model.nugget)
        yield Sum((kept, *(k.replace(nugget=0) for k in others))) if others else kept
    if parts[0, 0] > parts[1, 0] and len(model.terms) == 2:
        smooth, rough = model.terms
        yield smooth.replace(nu=2.5, range=smooth.known("range") / 2) + rough


def with_cycles(found: Structure) -> Structure:
    """With the calendar's cycles, a slope, and any other clear cycle, as far as they help."""
    given, calendar = terms_of(found.data.trend.kind), [*calendar_periods(found.data)]
    if found.model is None:
        model = found.with_terms([*given, *calendar, "linear"]).refitted().model
        found = dataclasses.replace(found, model=model)
    white = Whitened(found.data, found.system, found.stake)
    terms = useful_terms(white, [one for one in (*calendar, "linear") if one not in given])
    periods = [period_of(one, found.data.labels) for one in periodic_terms(joined(given + terms))]
    if own := unnamed_cycle(white, periods):
        terms += useful_terms(white, [own])
    return found.with_terms([*given, *terms])


def with_drift(found: Structure) -> Structure:
    """With cycles whose shape drifts, or else a damped oscillation, and no needless term."""
    assert found.model
    best = found.likely(found.model)
    for period in sorted(found.data.periods)[:2]:
        best = found.likeliest(best, _drifting(found, best.model, period))
    best = found.likeliest(best, _oscillating(found, best.model))
    return found.with_model(found.likeliest(best, _simpler(found, best.model)).model)


def with_lines(found: Structure) -> Structure:
    if not (lines := spectral_lines(Whitened(found.data, found.system, found.stake))):
        return found
    return found.with_terms([*terms_of(found.data.trend.kind), *lines]).refitted()


def begun(found: Structure, is_open: bool) -> Structure:
    """With the trend's cycles and covariates, under a smooth and a rough term."""
    if is_open or found.model is None:
        found = with_cycles(found) if is_open else found.refitted()
    for _ in range(2 if has_covariates(found.data.trend.kind) else 0):
        found = found.with_covariates()
    return found


def rescaled(found: Structure, data: Observations, scale: Treatment) -> Structure:
    """The same for the data on another scale."""
    assert found.model
    before, after = found.data.values(), data.values()
    factor = float(np.diff(after).var() / np.diff(before).var())
    variance, nugget = (factor * found.model.known(name) for name in ("variance", "nugget"))
    model = found.model.replace(variance=variance, nugget=nugget)
    found = dataclasses.replace(found, data=data, scale=scale, model=model)
    return found.with_covariates() if has_covariates(data.trend.kind) else found.refitted()


def completed(found: Structure, is_open: bool, may_grow: bool) -> Structure:
    if may_grow:
        found = with_drift(found)
        found = with_lines(found) if is_open else found
    return found.with_covariates() if has_covariates(found.data.trend.kind) else found
