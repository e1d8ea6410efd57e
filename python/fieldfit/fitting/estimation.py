"""From observations to estimates: the checks, and the choice of method."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, one_of, real_array
from fieldfit._support.notices import warn
from fieldfit.errors import ConvergenceError, InputError, NoRootError
from fieldfit.estimators import (
    METHODS,
    CgemEv,
    Fixed,
    MaximumLikelihood,
    Method,
    RestrictedLikelihood,
    Vecchia,
)
from fieldfit.estimators.problem import Outcome, Problem
from fieldfit.fitting.remarks import remarks
from fieldfit.inputs.field import library_of
from fieldfit.inputs.matching import on_sites
from fieldfit.models import Model
from fieldfit.models.base import COMPONENTS, TILTS
from fieldfit.observations import Observations, coincident_rows
from fieldfit.sites import Design, Grid
from fieldfit.solvers import Solver, choose_solver
from fieldfit.solvers.gmrf.precision import check_markov
from fieldfit.solvers.lattice import reserve_lattice
from fieldfit.solvers.replicated import ReplicatedSolver

_LEAST_NUGGET = 1e-8  # of the data's variance, where none at all would leave the matrix singular


def least_nugget(problem: Problem) -> float:
    if problem.model.nugget is not None:
        return 0.0
    return _LEAST_NUGGET * float(np.mean(problem.residuals**2))


def _read_weights(weights: Any, data: Observations) -> Array:
    mask = data.source.mask
    if library_of(weights) is None and np.shape(weights) == (data.n,) != (mask.size,):
        return real_array("weights", weights)  # one for each observed site
    return on_sites("weights", weights, data.field, whole=False)[mask]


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
    has_priors: bool = False
    """Whether `fill` chooses both the model and the method, so that an anisotropy has a prior."""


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

    def problem(self, fields: Sequence[Observations], solver: Solver | None = None) -> Problem:
        """Set up the estimation for one field, or for several that share the model."""
        largest = max(fields, key=lambda data: data.n)
        replicates = fields if len(fields) > 1 else ()
        if solver is None and replicates:
            designs, bases = [data.design for data in fields], [data.basis() for data in fields]
            solver = ReplicatedSolver.of(designs, bases, self.solver_for)
        return Problem(
            largest,
            self.template,
            solver or self.solver_for(largest.design),
            self.options.seed,
            self.options.near,
            restricted=self.method.restricted,
            has_priors=self.options.has_priors,
            replicates=replicates,
            read_weights=_read_weights,
        )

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
    """Look up a method, and check that it can estimate what `model` leaves free."""
    if method == "tapered":
        raise InputError("tapering needs a radius: use method=Tapered(radius)")
    if not isinstance(method, Method):
        what = "method, unless it is an object like CgemEv(...),"
        method = METHODS[one_of(what, method, ["auto", *METHODS])]
    if model and model.free:
        if method.name in ("variogram", "hybrid") and {*COMPONENTS, *TILTS} & set(model.free):
            raise InputError(
                f'method="{method.name}" cannot estimate a velocity or a dip; use method="ml"'
            )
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


def check_barriers(model: Model | None, are_given: bool, method: str | Method, solver: str) -> None:
    """Refuse what cannot go with barriers, and warn of a model that has lost its own."""
    if not are_given:
        if model and model.treatment.barriers:
            warn("the model was fitted among barriers, and none are given here; give them again")
        return
    if model:
        check_markov(model)
    if solver != "auto":
        raise InputError(
            f"barriers= have a solver of their own, so solver={solver!r} cannot be used"
        )
    if (name := getattr(method, "name", method)) in ("tapered", "variogram", "hybrid"):
        raise InputError(f'method="{name}" measures straight distances, so not round barriers=')


def likelihood_for(design: Design, solver: str, model: Model) -> Method:
    chosen = choose_solver(design, solver, model=model)
    is_approximate = (chosen.approximation if design.ground else chosen).approximate
    return Vecchia() if is_approximate else MaximumLikelihood()


def choose_methods(
    method: str | Method, model: Model, design: Design, solver: str, is_replicated: bool = False
) -> list[Method]:
    """List the methods to try in turn. Only "auto" has more than one."""
    if method != "auto":
        named = named_method(method, model)
        if is_replicated and not named.takes_replicates:
            raise InputError(
                f'method="{named.name}" takes no replicates; '
                'use "cgem-ev", "reml", "ml" or "vecchia"'
            )
        return [named]
    if not model.free:
        return [Fixed()]
    likelihood = likelihood_for(design, solver, model)
    if is_replicated:  # the plain likelihood's bias from each field's own trend would not shrink
        likelihood = RestrictedLikelihood()
    # The empirical variance would count the differences between basins.
    is_usual = CgemEv.can_estimate(model) and not design.ground
    return [CgemEv(), likelihood] if is_usual else [likelihood]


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
    fields: Sequence[Observations],
    model: Model,
    method: str | Method,
    options: Options,
    solver: Solver | None = None,
) -> tuple[Recipe, Solver, Outcome, list[str]]:
    """Estimate one model from one field, or from several independent ones."""
    largest = max(fields, key=lambda data: data.n)
    check_estimable(largest, model)
    methods = choose_methods(method, model, largest.design, options.solver, len(fields) > 1)
    notes = []
    for chosen in methods:
        recipe = Recipe(model, chosen, options)
        problem = recipe.problem(fields, solver)
        try:
            outcome = recipe.estimate(problem)
            break
        except NoRootError:
            if chosen is methods[-1]:
                raise
            notes.append("CGEM-EV has no root for these data, so the likelihood was maximised.")
    return recipe, problem.solver, outcome, notes + remarks(problem, outcome)
