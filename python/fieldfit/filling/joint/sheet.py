"""One layer of a cube: a quick fit of any values at its sites, and their kriging."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fieldfit._support.algebra import mix
from fieldfit._support.checks import Array, Mask
from fieldfit.errors import ConvergenceError
from fieldfit.estimators import Vecchia
from fieldfit.estimators.likelihood import climb, vecchia_maximum
from fieldfit.estimators.problem import Outcome, Problem
from fieldfit.estimators.start import first_guess
from fieldfit.filling.joint.cube import Cube
from fieldfit.fitting.estimation import Options, Recipe, least_nugget
from fieldfit.fitting.result import Fit
from fieldfit.inputs import Observations
from fieldfit.models import Model
from fieldfit.prediction.kriging import Kriging
from fieldfit.prediction.local import innovations
from fieldfit.sites import Design, Grid
from fieldfit.solvers import Solver, choose_solver
from fieldfit.solvers.terms import Probing

_NEIGHBOURS = 16  # these fits steer predictions, which hardly depend on the last digits
_DENSE_SITES = 250  # below this the dense solver is the quicker, also on a lattice
ROUGH = 64
"""Observations for each tile of targets. What that misses of a variance, calibration corrects."""
_CLOSE_ENOUGH = 0.05  # which leaves each parameter within about 7%
_OWN_SHAPE = 3.0  # of log-likelihood: what a range and a nugget gain by chance one time in twenty
_PATCH = 0.25  # of the sites
_FEW = 200  # values, with which those are uncertain enough to matter


def quick_solver(design: Design) -> Solver:
    on_lattice = isinstance(design.sites, Grid) and design.n > _DENSE_SITES
    return choose_solver(design, "lattice" if on_lattice else "auto", _NEIGHBOURS)


def rescaled(problem: Problem, model: Model) -> tuple[Model, float]:
    """With the overall scale that suits the problem's data, where that is free; and its
    likelihood.
    """
    n, template = problem.observations.n, problem.model
    terms = problem.solver.approximation.at(model).likelihood(problem.vectors, [], Probing())
    is_free = (
        template.variance is None
        and not template.nugget
        and problem.observations.design.noise is None
    )
    scale = terms.energy / max(1, n - len(problem.vectors) + 1) if is_free else 1.0
    scale = max(scale, 1e-12)
    scaled = model.replace(
        variance=scale * model.known("variance"), nugget=scale * model.known("nugget")
    )
    return scaled, -(terms.log_determinant.value + n * np.log(scale) + terms.energy / scale) / 2


def completed(template: Model, model: Model) -> Model:
    """With what it leaves free taken from `model`."""
    return template.replace(**{name: model.known(name) for name in template.free})


def quick_fit(data: Observations, template: Model, solver: Solver, like: Model | None) -> Model:
    """By the sparse likelihood.

    Few values keep the shape of `like`, unless they speak against it.
    """
    if not template.free:
        return template
    problem = Problem(data, template, solver, 0, like)
    problem = dataclasses.replace(problem, least_nugget=least_nugget(problem))
    tolerance = max(1.0, _CLOSE_ENOUGH * math.sqrt(data.n))  # in standard errors
    if like is None:
        return vecchia_maximum(problem, tolerance).model
    solver.orient(like)
    if data.n >= _FEW:
        with contextlib.suppress(ConvergenceError):
            return climb(problem, solver.approximation, first_guess(problem), tolerance).model
    start, plain = rescaled(problem, first_guess(problem))
    if not len(template.free) + len(data.trend.coefficients) + 5 <= data.n < _FEW:
        return start
    with contextlib.suppress(ConvergenceError):
        own = climb(problem, solver.approximation, start, tolerance).model
        if rescaled(problem, own)[1] > plain + _OWN_SHAPE:
            return own
    return start


class Sheet:
    """Vectors are rows over the cube's support, of which the observed part is read."""

    def __init__(self, cube: Cube, layer: int, kind: str) -> None:
        self.cube, self.layer = cube, layer
        self.observed: Mask = cube.observed[layer]
        self.gaps: Mask = cube.needed & ~self.observed
        self.data = cube.observations(layer, kind)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "solver"}

    @cached_property
    def solver(self) -> Solver:
        return quick_solver(self.data.design)

    def at_data(self, vectors: Array) -> Array:
        return vectors[..., self.observed][..., self.data.order]

    def fit(self, vector: Array, template: Model, like: Model | None) -> Model:
        return quick_fit(self.data.with_values(self.at_data(vector)), template, self.solver, like)

    def scaled(self, vector: Array, template: Model, model: Model) -> Model:
        """With the overall scale that suits the vector."""
        self.solver.orient(model)
        data = self.data.with_values(self.at_data(vector))
        return rescaled(Problem(data, template, self.solver, 0), model)[0]

    @property
    def is_patch(self) -> bool:
        """Whether it shows too little to tell how it varies over the distances to be bridged."""
        sites = self.cube.sites
        needed = int(self.cube.needed[: sites.size].sum())
        return isinstance(sites, Grid) and self.data.n < _PATCH * needed

    def as_fit(self, template: Model, model: Model) -> Fit:
        recipe = Recipe(template, Vecchia(), Options(neighbours=_NEIGHBOURS))
        outcome = Outcome(model, {"approximate": True, "neighbours": _NEIGHBOURS})
        return Fit(self.data, recipe, self.solver, outcome, [], None, None)

    def trend_of(self, vector: Array) -> Array:
        """Over the support, the least-squares fit of the layer's level, and of any covariates."""
        needed, covariates = self.cube.needed, self.cube.covariates
        rows = np.vstack([np.ones(len(vector)), *(covariates[self.layer] if covariates else ())])
        return mix(np.linalg.lstsq(rows[:, needed].T, vector[needed], rcond=None)[0], rows)

    def gram(self, model: Model, vectors: Array) -> Array:
        """Z C^-1 Z', less what the trend explains."""
        basis = self.data.basis()
        rows, size = np.vstack([basis, self.at_data(vectors)]), len(basis)
        solver = self.solver.approximation if self.solver.iterative else self.solver
        whole = solver.at(model).gram(rows)
        return np.asarray(
            whole[size:, size:]
            - whole[size:, :size] @ np.linalg.solve(whole[:size, :size], whole[:size, size:])
        )

    def _krigings(self, model: Model, where: Mask) -> Iterator[Kriging]:
        self.solver.orient(model)
        system, covariates = self.solver.at(model), self.cube.covariates
        for sites, part in self.cube.parts():
            if where[part].any():
                rows = (
                    covariates[self.layer][:, part].reshape(-1, *sites.shape)
                    if covariates
                    else None
                )
                yield Kriging(
                    self.data, system, Design(sites, where[part].reshape(sites.shape)), rows
                )

    def krige(self, model: Model, vectors: Array, where: Mask, tolerance: float = 1e-4) -> Array:
        """Each vector at the sites `where`, from its observed part."""
        own = self.at_data(vectors)
        parts = [one.krige(own, False, tolerance)[0] for one in self._krigings(model, where)]
        return np.hstack(parts) if parts else np.empty((len(vectors), 0))

    def roughly(
        self, model: Model, vectors: Array, where: Mask, budget: int = ROUGH
    ) -> tuple[Array, Array]:
        """The same without a solve, and the variance of a new observation there."""
        own = self.at_data(vectors)
        parts = [one.roughly(own, budget) for one in self._krigings(model, where)]
        means = np.hstack([np.empty((len(own), 0)), *(means for means, _ in parts)])
        return means, np.hstack([[], *(variances for _, variances in parts)]) + model.known(
            "nugget"
        )

    def variance(self, model: Model, where: Mask) -> Array:
        is_volume = self.cube.sites.dimension == 3
        budget = ROUGH * (1 + is_volume + (is_volume and model.smoothness > 1))
        return self.roughly(model, np.empty((0, len(where))), where, budget)[1]

    def squares(self, model: Model, vector: Array) -> Array:
        """Over the support, the vector's squared innovations where the layer is observed."""
        self.solver.orient(model)
        found = innovations(self.data.with_values(self.at_data(vector)), self.solver.at(model))
        result = np.full(len(vector), np.nan)
        result[: self.cube.sites.size] = self.data.spread(found**2).ravel()
        return result

    def standard_errors(self, model: Model, fields: Array, where: Mask) -> Array:
        """What kriging misses of simulated fields, in units of its standard deviation."""
        missed = fields[:, where] - self.krige(model, fields, where)
        return np.asarray(missed / np.sqrt(np.maximum(self.variance(model, where), 1e-300)))
