"""Maximum likelihood: Vecchia's, and the exact one that starts from it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fieldfit.checks import positive, whole
from fieldfit.errors import ConvergenceError, InputError
from fieldfit.estimators.method import Method
from fieldfit.estimators.problem import Outcome, Problem
from fieldfit.estimators.scoring import maximise
from fieldfit.estimators.uncertainty import fisher_stderr
from fieldfit.models import Model, Spherical
from fieldfit.sites import Design
from fieldfit.solvers import Solver, choose_solver
from fieldfit.solvers.choice import DENSE_POINTS_IF_EXACT
from fieldfit.solvers.terms import Probing


def first_guess(problem: Problem) -> Model:
    """A complete model, from the empirical variance and the variogram at short distances."""
    template, short, own = problem.model, problem.short_variogram, problem.own_noise
    defaults = {"nu": 0.7, "ratio": 1.1, "angle": 30.0}
    if near := problem.near:
        if template.replace(**{name: near.known(name) for name in template.free}) == near:
            return near.replace(nugget=max(near.known("nugget"), problem.least_nugget))
        defaults |= {"ratio": max(near.known("ratio"), 1.1), "angle": near.known("angle")}
    model = template.replace(**{name: defaults[name] for name in template.free if name in defaults})
    total = problem.empirical_variance()
    if model.nugget is None:  # too much nugget is the safer error: the matrix stays regular
        nugget = max(short.nugget(model, total, own), 0.01 * min(short.values[0], total))
        model = model.replace(nugget=max(nugget, problem.least_nugget))
    if model.variance is None:
        model = model.replace(variance=total - model.known("nugget"))
    if model.range is None:
        longest = math.log(10 * problem.observations.design.diameter)
        model = model.replace(range=math.exp(min(short.log_range(model, own), longest)))
    return model


def climb(
    problem: Problem, solver: Solver, start: Model, tolerance: float, probing: Probing
) -> Outcome:
    """Maximise one solver's likelihood."""
    return maximise(
        problem,
        start,
        lambda model, changes: solver.at(model).likelihood(problem.vectors, changes, probing),
        tolerance,
        exact_values=not solver.iterative,
    )


def _best_range(problem: Problem, solver: Solver, start: Model) -> Model:
    """The spherical likelihood has many local maxima, so look along the ridge for the highest."""
    best, highest = start, -math.inf
    for factor in np.geomspace(1 / 3, 3, 31):
        trial = start.replace(range=factor * start.known("range"))
        if problem.model.variance is None:
            trial = trial.replace(variance=factor * start.known("variance"))
        value = (
            solver.at(trial)
            .likelihood(problem.vectors, [], Probing())
            .value(problem.observations.n)
        )
        best, highest = (trial, value) if value > highest else (best, highest)
    return best


def vecchia_maximum(problem: Problem, tolerance: float) -> Outcome:
    solver, start = problem.solver.approximation, first_guess(problem)
    solver.orient(start)
    rugged = isinstance(start, Spherical) and problem.model.range is None
    # A rough climb first, where the neighbours or the local maximum may have to be chosen anew.
    if rugged or (problem.model.ratio is None and problem.near is None):
        start = climb(
            problem, solver, start, max(1, 0.03 * math.sqrt(solver.design.n)), Probing()
        ).model
        start = _best_range(problem, solver, start) if rugged else start
        solver.orient(start)
    return climb(problem, solver, start, tolerance, Probing())


def exact_maximum(problem: Problem, probing: Probing) -> Outcome:
    solver = problem.solver
    try:
        start = vecchia_maximum(problem, 0.2).model
    except ConvergenceError:
        if solver.design.n > DENSE_POINTS_IF_EXACT:
            raise
        start = first_guess(problem)
    if isinstance(start, Spherical) and problem.model.range is None and solver.name == "dense":
        start = _best_range(problem, solver, start)
    # On a lattice the last step, which is not checked, leaves about a tenth of what it corrects.
    tolerance = probing.tolerance * (2 if solver.iterative else 0.003)
    outcome = climb(problem, solver, start, tolerance, probing)
    outcome.diagnostics |= probing.report()
    return outcome


@dataclass(frozen=True)
class MaximumLikelihood(Method):
    """The exact likelihood: dense, or matrix-free on a lattice.

    Parameters
    ----------
    probes
        On a lattice, the number of random vectors, or "exact". By default they are added until
        `tolerance` is met.
    tolerance
        For the numerical error, as a share of the statistical error.
    """

    name = "ml"
    probes: int | Literal["exact"] | None = None
    tolerance: float = 0.1

    def __post_init__(self) -> None:
        if self.probes not in (None, "exact"):
            whole('probes, unless it is "exact",', self.probes, 2)
        positive("tolerance", self.tolerance)

    def solver(self, design: Design, model: Model, name: str, neighbours: int | None) -> Solver:
        solver = choose_solver(design, name, neighbours, exact=True)
        if solver.approximate and model.free:
            raise InputError(
                f"the exact likelihood needs a lattice or dense algebra, which serves up to "
                f"{DENSE_POINTS_IF_EXACT:,} points unless asked; for these {design.n:,} use "
                'method="vecchia", or solver="dense"'
            )
        return solver

    def estimate(self, problem: Problem) -> Outcome:
        count = None if isinstance(self.probes, str) else self.probes
        return exact_maximum(
            problem, Probing(problem.seed, count, self.probes == "exact", tolerance=self.tolerance)
        )

    def stderr(self, problem: Problem, outcome: Outcome) -> dict[str, float]:
        return fisher_stderr(problem, outcome.model)


@dataclass(frozen=True)
class Vecchia(Method):
    """The likelihood of the sparse factor, in which each site depends on its `neighbours`."""

    name = "vecchia"
    neighbours: int | None = None

    def solver(self, design: Design, model: Model, name: str, neighbours: int | None) -> Solver:
        if design.dimension > 3:
            raise InputError(
                f"Vecchia's likelihood needs at most 3 dimensions, not {design.dimension}; use "
                'method="ml"'
            )
        return choose_solver(
            design, name, neighbours if self.neighbours is None else self.neighbours
        )

    def estimate(self, problem: Problem) -> Outcome:
        outcome = vecchia_maximum(problem, 0.05 if problem.observations.n > 5000 else 3e-4)
        outcome.diagnostics |= {"approximate": True, "neighbours": problem.solver.neighbours}
        return outcome

    def stderr(self, problem: Problem, outcome: Outcome) -> dict[str, float]:
        return fisher_stderr(
            dataclasses.replace(problem, solver=problem.solver.approximation), outcome.model
        )
