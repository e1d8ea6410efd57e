"""From observations to estimates: the checks, the choice of method, and what to tell the user."""

import dataclasses
import math
import warnings
from dataclasses import dataclass

import numpy as np

from fieldfit.checks import one_of
from fieldfit.errors import ConvergenceError, FieldfitWarning, InputError, NoRootError
from fieldfit.estimators import METHODS, CgemEv, Fixed, MaximumLikelihood, Method, Vecchia
from fieldfit.estimators.problem import Outcome, Problem
from fieldfit.inputs.observations import Observations, coincident_rows
from fieldfit.models import Model
from fieldfit.sites import Design
from fieldfit.solvers import Solver, choose_solver
from fieldfit.solvers.lattice import reserve_lattice
from fieldfit.solvers.terms import Probing, dot

_LEAST_NUGGET = 1e-8  # of the data's variance, where none at all would leave the matrix singular


@dataclass(frozen=True)
class Options:
    """The numerical side of a fit."""

    solver: str = "auto"
    neighbours: int | None = None
    seed: int = 0
    near: Model | None = None
    """A start for the likelihood."""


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
        least = _LEAST_NUGGET * problem.empirical_variance()
        return self.method.estimate(dataclasses.replace(problem, least_nugget=least))


def choose_methods(method: str | Method, model: Model, design: Design, solver: str) -> list[Method]:
    """The methods to try in turn. Only "auto" has more than one."""
    if not isinstance(method, Method):
        if method == "tapered":
            raise InputError("tapering needs a radius: use method=Tapered(radius)")
        one_of("method, unless it is an object like CgemEv(...),", method, ["auto", *METHODS])
    if method != "auto":
        return [METHODS[method] if isinstance(method, str) else method]
    if not model.free:
        return [Fixed()]
    likelihood = Vecchia() if choose_solver(design, solver).approximate else MaximumLikelihood()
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
            "nearly so, "
            "which a model with no nugget cannot hold. Average them, or allow a nugget."
        )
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


def _shows_correlation(problem: Problem, model: Model) -> bool:
    """Whether neighbours are clearly alike, or else the model clearly beats white noise."""
    y, short = problem.observations.residuals, problem.short_variogram
    n, total = len(y), dot(y, y) / len(y)
    if (1 - short.values[0] / total) * math.sqrt(short.pairs) > 6:
        return True
    terms = problem.solver.approximation.at(model).likelihood(problem.vectors, [], Probing())
    return terms.value(n) + n * (math.log(2 * math.pi * total) + 1) / 2 > 5


def remarks(problem: Problem, outcome: Outcome) -> list[str]:
    """What a user should know about a result. Those that put it in doubt are warnings too."""
    model, design, notes, doubts = outcome.model, problem.observations.design, [], []
    if problem.model.free and not _shows_correlation(problem, model):
        doubts.append(
            "The data show no spatial correlation beyond chance, so the range means little and "
            "predictions stay near the trend."
        )
    for name in outcome.at_bounds:
        value = model.known(name)
        if name == "nugget" and value < model.known("variance"):
            least = "0" if value == 0 else "the least that keeps the matrix regular"
            notes.append(f"The nugget is at its lower bound, {least}: the data show no noise.")
        elif name == "ratio" and value == 1:
            notes.append(
                "The ratio is at its lower bound, 1: the field is not longer along this angle."
            )
        else:
            doubts.append(
                f"The {name} ended at a bound of the search, {value:.4g}: the data do not "
                "determine it."
            )
    if problem.model.range is None and model.correlation(design.diameter) > 0.05:
        notes.append(
            f"The correlation reaches across the whole domain ({design.diameter:.4g} wide), so the "
            "domain cannot determine the range or the variance, only the microergodic parameter."
        )
    if outcome.diagnostics.get("probe_error", 0) > 0.1:
        notes.append(
            f"The probes add an error of {outcome.diagnostics['probe_error']:.2g} standard errors; "
            "use more."
        )
    if problem.solver.name == "sparse" or "neighbours" in outcome.diagnostics:
        notes.append(
            f"The fit is approximate: each site is conditioned on {problem.solver.neighbours} "
            "neighbours."
        )
    if taper := problem.solver.taper:
        notes.append(
            f"The fit is approximate: the covariance has a {taper.shape} taper of radius "
            f"{taper.radius:g}."
        )
    for doubt in doubts:
        warnings.warn(doubt, FieldfitWarning, stacklevel=5)
    return doubts + notes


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
