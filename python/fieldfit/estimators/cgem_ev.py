"""CGEM-EV (Girard 2017): the empirical variance, and the range that balances the Gibbs energy.

With S the covariance of the signal, C that of the data and a = C^-1 y, equation (1.3) is

    a'Sa = tr C^-1 S,    where    variance = mean(y^2) - nugget.

An unknown nugget adds its own likelihood equation, a'a = tr C^-1.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fieldfit._support.checks import Array, one_of, positive, whole
from fieldfit.errors import InputError, NoRootError
from fieldfit.estimators.cgem_search import Equations, search
from fieldfit.estimators.method import Method
from fieldfit.estimators.prober import Prober
from fieldfit.estimators.problem import Outcome, Problem
from fieldfit.estimators.uncertainty import sandwich_stderr
from fieldfit.estimators.weights import site_weights
from fieldfit.models import Model
from fieldfit.solvers import Solver
from fieldfit.solvers.terms import Balance, Probing

_NO_SIGNAL = "the data show no spatial correlation: the noise hides any signal"

SAMPLINGS = ("hadamard", "signs", "gaussian")


@dataclass(frozen=True, eq=False)
class CgemEv(Method):
    """CGEM-EV, with options.

    Parameters
    ----------
    probes
        The number of random vectors for the trace, or "exact". By default the trace is exact for
        the dense solver, and on a lattice probes are added until `tolerance` is met.
    sampling
        "hadamard", "signs" or "gaussian" (the paper's, normalised).
    weights
        For the empirical variance (CGEM-wEV): "auto" for each site's share of the domain, or an
        array like the values.
    nugget
        How a free nugget is found: "score" by its likelihood equation, or "variogram" by
        extrapolation to distance zero, which is cheaper and less accurate.
    control_variate
        On a lattice, leave only the preconditioner's error to the probes.
    tolerance
        For the numerical error of solves, probes and root, as a share of the statistical error.
    """

    name = "cgem-ev"
    probes: int | Literal["exact"] | None = None
    sampling: str = "hadamard"
    weights: ArrayLike | Literal["auto"] | None = None
    nugget: str = "score"
    control_variate: bool = True
    tolerance: float = 0.1

    def __post_init__(self) -> None:
        if self.probes not in (None, "exact"):
            whole('probes, unless it is "exact",', self.probes)
        one_of("sampling", self.sampling, SAMPLINGS)
        one_of("nugget", self.nugget, ("score", "variogram"))
        positive("tolerance", self.tolerance)

    @staticmethod
    def can_estimate(model: Model) -> bool:
        is_usual = set(model.free) <= {"variance", "range", "nugget"}
        return model.is_simple and model.range is None and is_usual

    def check(self, model: Model) -> None:
        if not self.can_estimate(model):
            raise InputError(
                "CGEM-EV estimates the range, and with it the variance and the nugget, but this "
                f'model leaves {", ".join(model.free) or "nothing"} free; use method="ml"'
            )

    def equations(self, problem: Problem) -> Equations:
        model, y = problem.model, problem.observations.residuals
        total = problem.empirical_variance(site_weights(problem.observations, self.weights))
        if model.nugget is None and self.nugget == "variogram":
            nugget = problem.short_variogram(model).nugget(model, total, problem.own_noise)
            model = model.replace(nugget=max(nugget, problem.least_nugget))
        exact = self.probes == "exact"
        count = self.probes if isinstance(self.probes, int | np.integer) else None
        prober = Prober(
            Probing(problem.seed, count, exact, self.sampling, self.control_variate, self.tolerance)
        )

        def model_at(log_range: float, nugget: float) -> Model:
            variance = model.variance or total - nugget  # (1.2)
            if variance <= 0:
                raise NoRootError(_NO_SIGNAL)
            return model.replace(variance=variance, range=math.exp(log_range), nugget=nugget)

        def residuals(solver: Solver, trial: Model) -> tuple[Array, Balance]:
            sides = prober.balance(solver.at(trial), y, model.nugget is None)
            if not min(sides.signal, sides.expected_signal) > 0:
                raise NoRootError(_NO_SIGNAL)
            energy = math.log(sides.signal / sides.expected_signal)  # (1.3)
            # The nugget's score, with the overall scale taken out and in its standard deviations.
            white = sides.expected_white - sides.white * len(y) / sides.energy
            return np.array([energy, white / sides.white_spread]), sides

        return Equations(model, total, prober, model_at, residuals)

    def estimate(self, problem: Problem) -> Outcome:
        return search(problem, self.equations(problem))

    def stderr(self, problem: Problem, outcome: Outcome) -> dict[str, float] | None:
        if problem.model.nugget is None and self.nugget == "variogram":
            return None
        return sandwich_stderr(
            problem, outcome.model, site_weights(problem.observations, self.weights)
        )
