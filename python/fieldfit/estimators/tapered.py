"""The likelihood of a tapered covariance (Du 2009; Tang 2021, section 2.4)."""

from dataclasses import dataclass

from fieldfit._support.notices import warn
from fieldfit.errors import InputError
from fieldfit.estimators.likelihood import exact_maximum
from fieldfit.estimators.method import Method
from fieldfit.estimators.problem import Outcome, Problem
from fieldfit.estimators.uncertainty import fisher_stderr
from fieldfit.models import Model, Taper
from fieldfit.sites import Design
from fieldfit.solvers import DenseSolver, Solver, TaperedSolver
from fieldfit.solvers.base import NEIGHBOURS
from fieldfit.solvers.terms import Probing


@dataclass(frozen=True)
class Tapered(Method):
    """Maximum likelihood, and kriging, with the covariance multiplied by a taper.

    Parameters
    ----------
    radius
        The distance from which the taper is zero.
    taper
        "wendland1", "wendland2" or "spherical". By default Wendland-1 if it is smooth enough for
        `nu`, and otherwise Wendland-2.
    """

    name = "tapered"
    radius: float
    taper: str | None = None

    def __post_init__(self) -> None:
        Taper(self.radius, self.taper or "wendland1")

    def taper_for(self, model: Model, design: Design) -> Taper:
        if self.taper:
            return Taper(self.radius, self.taper)
        rough = Taper(self.radius)
        return (
            rough
            if "nu" not in model.free and rough.suits(model.smoothness, design.dimension)
            else Taper(self.radius, "wendland2")
        )

    def solver(self, design: Design, model: Model, name: str, neighbours: int | None) -> Solver:
        if name == "dense":
            return DenseSolver(design, neighbours or NEIGHBOURS, self.taper_for(model, design))
        if name != "auto":
            raise InputError(
                f'a tapered fit has its own solver; use solver="auto" or "dense", not {name!r}'
            )
        return TaperedSolver(design, self.taper_for(model, design), neighbours or NEIGHBOURS)

    def estimate(self, problem: Problem) -> Outcome:
        design = problem.observations.design
        spacing, taper = design.spacing, self.taper_for(problem.model, design)
        if self.radius <= spacing:
            raise InputError(
                f"a radius of {self.radius:g} does not reach the nearest sites, {spacing:.3g} away"
            )
        outcome = exact_maximum(problem, Probing())
        if not taper.suits(nu := outcome.model.smoothness, design.dimension):
            warn(
                f"the {taper.shape} taper is not smooth enough for nu={nu:.3g}, so the "
                "microergodic parameter may be biased however dense the data; "
                'use a smoother taper, or method="vecchia"'
            )
        outcome.diagnostics |= {"approximate": True, "taper": taper}
        return outcome

    def stderr(self, problem: Problem, outcome: Outcome) -> dict[str, float]:
        return fisher_stderr(problem, outcome.model)
