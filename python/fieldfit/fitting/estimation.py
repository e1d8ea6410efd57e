"""From observations to estimates: the checks, and the choice of method."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Seed, generator, one_of
from fieldfit.errors import ConvergenceError, InputError, NoRootError
from fieldfit.estimators import METHODS, CgemEv, Fixed, MaximumLikelihood, Method, Vecchia
from fieldfit.estimators.problem import Outcome, Problem
from fieldfit.fitting.remarks import remarks
from fieldfit.inputs.values.observations import Observations, coincident_rows
from fieldfit.models import Model
from fieldfit.models.base import COMPONENTS
from fieldfit.sites import Design, Grid
from fieldfit.solvers import Solver, choose_solver
from fieldfit.solvers.lattice import reserve_lattice

_LEAST_NUGGET = 1e-8  # of the data's variance, where none at all would leave the matrix singular


def probe_seed(seed: Seed) -> int:
    return int(generator(seed).integers(2**62))


def least_nugget(problem: Problem) -> float:
    return _LEAST_NUGGET * problem.empirical_variance() if problem.model.nugget is None else 0.0


@dataclass(frozen=True)
class Options:
    """The numerical side of a fit."""

    solver: str = "auto"
    neighbours: int | None = None
    seed: int = 0
    near: Model | None = None
    """A start for the likelihood."""
    is_part: bool = False
    """Whether the data are a part of those that the fit must serve."""


@dataclass(frozen=True)
class Recipe:
    """All that is needed to repeat a fit on other values."""

    template: Model
    method: Method
    options: Options = Options()

    def solver_for(self, design: Design) -> Solver:
        solver = self.method.solver(
            design, self.template, self.options.solver, self.options.neighbours
        )
        if solver.iterative:
            reserve_lattice(design.sites)
        return solver

    def problem(self, observations: Observations, solver: Solver | None = None) -> Problem:
        solver = solver or self.solver_for(observations.design)
        return Problem(observations, self.template, solver, self.options.seed, self.options.near)

    def estimate(self, problem: Problem) -> Outcome:
        if not self.template.free:
            return Outcome(self.template)
        try:
            return self.method.estimate(problem)
        except ConvergenceError:
            if self.template.nugget is not None:
                raise
        return self.method.estimate(
            dataclasses.replace(problem, least_nugget=least_nugget(problem))
        )


def named_method(method: str | Method, model: Model | None) -> Method:
    """The method of this name, if it can estimate what `model` leaves free."""
    if method == "tapered":
        raise InputError("tapering needs a radius: use method=Tapered(radius)")
    if not isinstance(method, Method):
        what = "method, unless it is an object like CgemEv(...),"
        method = METHODS[one_of(what, method, ["auto", *METHODS])]
    if model and model.free:
        if method.name in ("variogram", "hybrid") and set(COMPONENTS) & set(model.free):
            raise InputError(f'method="{method.name}" cannot estimate a velocity; use method="ml"')
        if not (model.is_simple or method.takes_sums):
            raise InputError(
                f'method="{method.name}" estimates one Matérn or spherical term; for a sum or a '
                'cycle use method="ml"'
            )
        method.check(model)
    return method


def can_estimate(method: str | Method, model: Model) -> bool:
    try:
        return method == "auto" or bool(named_method(method, model))
    except InputError:
        return False


def choose_methods(method: str | Method, model: Model, design: Design, solver: str) -> list[Method]:
    """The methods to try in turn. Only "auto" has more than one."""
    if method != "auto":
        return [named_method(method, model)]
    if not model.free:
        return [Fixed()]
    is_approximate = choose_solver(design, solver, model=model).approximate
    likelihood = Vecchia() if is_approximate else MaximumLikelihood()
    return [CgemEv(), likelihood] if CgemEv.can_estimate(model) else [likelihood]


def check_estimable(observations: Observations, model: Model) -> None:
    y, trend = observations.residuals, observations.trend
    needed = len(trend.coefficients) + (len(model.free) + 2 if model.free else 0)
    if len(y) < needed:
        raise InputError(
            f"too few values: {len(y)} are observed, and {len(model.free)} free parameters with a "
            f"{trend.kind} trend need at least {needed}"
        )
    if model.nugget == 0 and (rows := coincident_rows(observations)):
        raise InputError(
            f"the points in rows {rows[0]} and {rows[1]} (counting from 0) are duplicates, or "
            "nearly so, which a model with no nugget cannot hold. Average them, or allow a nugget."
        )
    step = observations.design.spacing if isinstance(observations.design.sites, Grid) else 0
    for period in filter(None, (getattr(term, "period", None) for term in model.terms)):
        if period < 2 * step * (1 - 1e-6):
            raise InputError(f"a cycle of {period:g} cannot show in values that lie {step:g} apart")
    if not model.free:
        return
    spread, level = float(y.max() - y.min()), float(np.linalg.norm(trend.coefficients))
    if spread <= 1e-13 * level:
        what = "constant" if len(trend.coefficients) < 2 else "constant once the trend is removed"
        raise InputError(f"the values are {what}, so there is no variation to fit")
    if spread < 1e-60:
        raise InputError(f"the values vary by only {spread:g}; rescale them")
    if observations.design.diameter == 0:
        raise InputError("all the observed sites lie at one place")


def estimate(
    observations: Observations, model: Model, method: str | Method, options: Options
) -> tuple[Recipe, Solver, Outcome, list[str]]:
    check_estimable(observations, model)
    methods, notes = choose_methods(method, model, observations.design, options.solver), []
    for chosen in methods:
        recipe = Recipe(model, chosen, options)
        problem = recipe.problem(observations)
        try:
            outcome = recipe.estimate(problem)
            break
        except NoRootError:
            if chosen is methods[-1]:
                raise
            notes.append("CGEM-EV has no root for these data, so the likelihood was maximised.")
    return recipe, problem.solver, outcome, notes + remarks(problem, outcome)
