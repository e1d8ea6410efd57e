"""A complete model to start a search from."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from fieldfit._support.caching import cached_property
from fieldfit.errors import ConvergenceError
from fieldfit.estimators.motion import Motion, motion_of
from fieldfit.estimators.problem import Problem
from fieldfit.estimators.spectrum import Periodogram
from fieldfit.models import Model
from fieldfit.sites import Design, Grid
from fieldfit.solvers import KalmanSolver, SparseSolver
from fieldfit.solvers.base import FEW_NEIGHBOURS
from fieldfit.solvers.kalman import has_states
from fieldfit.solvers.terms import Probing

_PILOT_ROUNDS = 3  # each leaves about a tenth of the last one's error
_SITES_TO_COMPARE = 4000  # starts differ by a factor of 3, which so many sites tell at once
_TERMS_TO_COMPARE = 1000  # of their likelihood
_PEAKS = 4
_REPEAT = 0.01  # of the spacing that the sites would have if they were even
_APART = 9.0  # the factor between the first ranges of two terms


@dataclasses.dataclass(frozen=True)
class _Evidence:
    problem: Problem

    @property
    def design(self) -> Design:
        return self.problem.observations.design

    @property
    def near(self) -> Model | None:
        return self.problem.near

    def total_variance(self) -> float:
        return self.problem.empirical_variance()

    def nugget(self, model: Model) -> float:
        short, total = self.problem.short_variogram(model), self.total_variance()
        safe = 0.01 * min(
            short.values[0], total
        )  # too much is the safer error: nothing is singular
        guess = short.nugget(model, total, self.problem.own_noise)
        return max(guess, safe, self.problem.least_nugget)

    def log_range(self, model: Model) -> float:
        """Guess it from the nearest pairs, or among repeats from the distance between the places.

        Pairs of repeats show only the noise, and suggest a range that no search could leave.
        """
        short = self.problem.short_variogram(model)
        found = short.log_range(model, self.problem.own_noise)
        design = self.design.squeezed(model.known("stretch"))
        even = design.diameter / design.n ** (1 / design.dimension)
        if (
            isinstance(design.sites, Grid)
            or np.median(design.near_pairs[2][:, 0]) >= _REPEAT * even
        ):
            return found
        places = len(np.unique(design.coords // even, axis=0))
        return max(found, math.log(design.diameter / places ** (1 / design.dimension)))

    @cached_property
    def _motion(self) -> Motion:
        design = self.design
        if not isinstance(grid := design.sites, Grid):
            return Motion()
        layers = np.moveaxis(design.spread(self.problem.observations.residuals), -1, 0)
        return motion_of(layers, grid.axes[2], Grid(grid.shape[:2], grid.spacing[:2]))

    def periods(self) -> list[float]:
        found = Periodogram.of(self.design, self.problem.observations.residuals, 4)
        if len(found.power) < 3:
            return []
        heights = found.power * found.frequencies  # the variance in each octave
        return [1 / found.top(place) for place in found.peaks(heights, 0, _PEAKS)]

    def velocity(self) -> tuple[float, float]:
        return self._motion.velocity


def _started(models: list[Model], names: list[str], evidence: _Evidence) -> list[Model]:
    """Combine each model with every start of each of these parameters, taken in turn."""
    for name in names:
        models = [
            model.replace(**{name: value})
            for model in models
            for value in model.PARAMETERS[name].starts(model, evidence)
        ]
    return models


def _likeliest(problem: Problem, shapes: list[Model], scales: list[str]) -> Model:
    """Pick the shape with the highest Vecchia likelihood on some of the data."""
    data = problem.observations
    if data.n > _SITES_TO_COMPARE:
        chance = np.random.default_rng(0).random(data.source.mask.shape)
        data = data.restricted(chance < _SITES_TO_COMPARE / data.n)
    is_filtered = not shapes[0].is_simple and has_states(data.design, shapes[0])
    solver = (
        KalmanSolver(data.design)
        if is_filtered
        else SparseSolver(data.design, FEW_NEIGHBOURS).sampled(_TERMS_TO_COMPARE)
    )
    some = dataclasses.replace(problem, observations=data, solver=solver, replicates=())
    values = np.full(len(shapes), -math.inf)
    for k, shape in enumerate(shapes):
        (model,) = _started([shape], scales, _Evidence(some))
        some.solver.orient(model)
        with contextlib.suppress(ConvergenceError):
            terms = some.solver.at(model).likelihood(some.vectors, [], Probing())
            # With the best overall scale, since the starts of the others are rough.
            values[k] = -terms.log_determinant.value - data.n * math.log(terms.energy)
    return shapes[int(values.argmax())]


def _guess_of_one(problem: Problem) -> Model:
    """Guess the shape first, and then the nugget, the variance and the range that go with it."""
    template, evidence = problem.model, _Evidence(problem)
    free = [one for name, one in template.PARAMETERS.items() if name in template.free]
    shapes = _started([template], [one.name for one in free if one.shapes], evidence)
    scales = [one.name for one in reversed(free) if not one.shapes]
    shape = shapes[0] if len(shapes) == 1 else _likeliest(problem, shapes, scales)
    return _started([shape], scales, evidence)[0]


def _sharing(problem: Problem, term: Model, guess: Model, count: int) -> Model:
    """Limit a guess to its share of the variance, or of the variogram at the spacing."""
    if term.variance is not None:
        return guess.replace(variance=term.variance)
    lag, short = problem.observations.design.spacing, problem.short_variogram(guess).values[0]
    rough = short / max(1 - float(guess.replace(variance=1).correlation(lag)), 1e-9)
    total = float(np.mean(problem.observations.residuals**2))
    return guess.replace(variance=max(min(total, rough), 1e-6 * total) / count)


def _term_guesses(problem: Problem, term: Model, factor: float) -> list[Model]:
    """Guess a term with `factor` times the range it would have alone. A period has many guesses."""
    count, design = len(problem.model.terms), problem.observations.design
    if not term.is_simple:
        names = [k for k, one in term.PARAMETERS.items() if k in term.free and one.shapes]
        guesses = _started([term.replace(nugget=0)], names, _Evidence(problem))
        return [_sharing(problem, term, one, 2 * count) for one in guesses]
    alone = term.replace(variance=None, nugget=None)
    guess = _guess_of_one(dataclasses.replace(problem, model=alone, near=None)).replace(nugget=0)
    if term.range is None:
        even = design.squeezed(guess.known("stretch"))
        length = np.clip(guess.known("range"), 3 * even.spacing, even.diameter / 20)
        guess = guess.replace(range=float(length) * factor)
    return [_sharing(problem, term, guess, count)]


def _guess_of_terms(problem: Problem, factors: Sequence[float]) -> Model:
    template, spread = problem.model, iter(factors)
    each = [_term_guesses(problem, k, next(spread) if k.is_simple else 1) for k in template.terms]
    short = problem.short_variogram(each[0][0]).values[0]
    nugget = max(0.1 * short, problem.least_nugget) + sum(k.nugget or 0 for k in template.terms)

    def whole(terms: Sequence[Model]) -> Model:
        given = iter(terms)
        model = template.with_terms(lambda _: next(given))
        return model.replace(nugget=nugget if template.nugget is None else template.nugget)

    chosen = [guesses[0] for guesses in each]
    for k, guesses in enumerate(each):
        if len(guesses) > 1:
            rivals = [whole([*chosen[:k], one, *chosen[k + 1 :]]) for one in guesses]
            chosen[k] = guesses[rivals.index(_likeliest(problem, rivals, []))]
    return whole(chosen)


def _is_near(template: Model, near: Model) -> bool:
    """Tell whether `near` is the template with numbers for what is free."""
    if [type(one) for one in template.terms] != [type(one) for one in near.terms]:
        return False
    return template.moves == near.moves and all(
        value in (None, near.by_name.get(name)) for name, value in template.by_name.items()
    )


def first_guesses(problem: Problem) -> list[Model]:
    """Give one start; or for a sum two, with ranges that rise and that fall from term to term."""
    template, near = problem.model, problem.near
    if near and _is_near(template, near):
        found = template.replace(**{name: near.known(name) for name in template.free})
        return [found.replace(nugget=max(near.known("nugget"), problem.least_nugget))]
    if template.is_simple:
        return [_guess_of_one(problem)]
    simple = [one.replace(nugget=0) for one in template.terms if one.is_simple]
    factors = (_APART ** (np.arange(len(simple)) - (len(simple) - 1) / 2)).tolist()
    orders = [factors, factors[::-1]][: 1 + (len(set(simple)) > 1)]
    problem = dataclasses.replace(problem, near=None)
    return list(dict.fromkeys(_guess_of_terms(problem, one) for one in orders))


def first_guess(problem: Problem) -> Model:
    return first_guesses(problem)[0]


def without_trend_error(problem: Problem) -> Problem:
    """Give the problem with residuals whose variogram is the field's own.

    The error of ordinary least squares leaves some of a covariate's roughness behind. So a rough
    trend is fitted by generalised least squares, under a rough estimate of the model.
    """
    if not problem.observations.has_rough_trend:
        return problem
    refined = problem
    for _ in range(_PILOT_ROUNDS):
        refined = problem.about_gls(first_guess(refined))
    return refined
