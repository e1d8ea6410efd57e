"""A complete model to start a search from."""

import contextlib
import dataclasses
import math

import numpy as np

from fieldfit.errors import ConvergenceError
from fieldfit.estimators.problem import Problem
from fieldfit.models import Model
from fieldfit.sites import Design
from fieldfit.solvers import SparseSolver
from fieldfit.solvers.terms import Probing

_SITES_TO_COMPARE = 4000  # starts differ by a factor of 3, which so many sites tell at once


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
        return self.problem.short_variogram(model).log_range(model, self.problem.own_noise)


def _started(models: list[Model], names: list[str], evidence: _Evidence) -> list[Model]:
    """Each model with every start of each of these parameters, taken in turn."""
    for name in names:
        models = [
            model.replace(**{name: value})
            for model in models
            for value in model.PARAMETERS[name].starts(model, evidence)
        ]
    return models


def _likeliest(problem: Problem, shapes: list[Model], scales: list[str]) -> Model:
    """Of several shapes, the one with the highest sparse likelihood on some of the data."""
    data = problem.observations
    if data.n > _SITES_TO_COMPARE:
        chance = np.random.default_rng(0).random(data.source.mask.shape)
        data = data.restricted(chance < _SITES_TO_COMPARE / data.n)
    some = dataclasses.replace(problem, observations=data, solver=SparseSolver(data.design))
    values = np.full(len(shapes), -math.inf)
    for k, shape in enumerate(shapes):
        (model,) = _started([shape], scales, _Evidence(some))
        some.solver.orient(model)
        with contextlib.suppress(ConvergenceError):
            terms = some.solver.at(model).likelihood(some.vectors, [], Probing())
            # With the best overall scale, since the starts of the others are rough.
            values[k] = -terms.log_determinant.value - data.n * math.log(terms.energy)
    return shapes[int(values.argmax())]


def first_guess(problem: Problem) -> Model:
    """The shape first, and then the nugget, the variance and the range that go with it."""
    template, near, evidence = problem.model, problem.near, _Evidence(problem)
    if near and template.replace(**{name: near.known(name) for name in template.free}) == near:
        return near.replace(nugget=max(near.known("nugget"), problem.least_nugget))
    free = [one for name, one in template.PARAMETERS.items() if name in template.free]
    shapes = _started([template], [one.name for one in free if one.shapes], evidence)
    scales = [one.name for one in reversed(free) if not one.shapes]
    shape = shapes[0] if len(shapes) == 1 else _likeliest(problem, shapes, scales)
    return _started([shape], scales, evidence)[0]
