"""Weighted least squares on the variogram, and the hybrid of that with the likelihood."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import scipy

from fieldfit.checks import Array
from fieldfit.errors import ConvergenceError, InputError
from fieldfit.estimators.empirical import empirical_variogram
from fieldfit.estimators.likelihood import climb, first_guess
from fieldfit.estimators.method import Method
from fieldfit.estimators.parameters import Parameters
from fieldfit.estimators.problem import Outcome, Problem
from fieldfit.solvers.terms import Probing


@dataclass(frozen=True)
class VariogramFit(Method):
    """Least squares on the empirical variogram, with the weights of Cressie (1985).

    `bins` classes reach to `max_distance`, by default half the domain's diagonal. An anisotropic
    model is fitted to six directions.
    """

    name = "variogram"
    bins: int = 20
    max_distance: float | None = None

    def estimate(self, problem: Problem) -> Outcome:
        design, y = problem.observations.design, problem.observations.residuals
        directions = [None] if problem.model.ratio == 1 else [0.0, 30.0, 60.0, 90.0, 120.0, 150.0]
        curves = [
            empirical_variogram(design, y, self.bins, self.max_distance, one, 15)
            for one in directions
        ]
        angles = np.radians([one or 0 for one in directions])
        lags = np.vstack(
            [
                np.outer(c.distance, [math.cos(a), math.sin(a)])
                for c, a in zip(curves, angles, strict=True)
            ]
        )
        observed = np.concatenate([curve.semivariance for curve in curves])
        weights = np.sqrt(np.concatenate([curve.pairs for curve in curves]))
        if len(observed) < len(problem.model.free):
            raise InputError(
                f"the variogram has {len(observed)} classes with pairs, too few for "
                f"{len(problem.model.free)} parameters; raise bins or max_distance"
            )
        start = first_guess(problem)
        parameters = Parameters(problem.model, start, design)
        low, high = parameters.bounds(problem.least_nugget)

        def misfit(x: Array) -> Array:
            model = parameters.model(x)
            correlation = model.correlation(model._scaled_length(lags) * model.known("range"))
            expected = (
                problem.own_noise
                + model.known("nugget")
                + model.known("variance") * (1 - correlation)
            )
            return np.asarray(
                weights
                / weights.max()
                * (observed / np.maximum(expected, 1e-12 * observed.max()) - 1)
            )

        x = np.clip(parameters.coordinates(start), low, high)
        result = scipy.optimize.least_squares(
            misfit, x, bounds=(low, high), max_nfev=2000, xtol=1e-12
        )
        if not result.success:
            raise ConvergenceError(f"the variogram's fit did not converge: {result.message}")
        x = np.where(result.x - low < 1e-6, low, np.where(high - result.x < 1e-6, high, result.x))
        at_bounds = [
            name
            for name, end in zip(parameters.names, (x == low) | (x == high), strict=True)
            if end
        ]
        return Outcome(
            parameters.model(x), {"evaluations": result.nfev, "variograms": curves}, at_bounds
        )


@dataclass(frozen=True)
class Hybrid(VariogramFit):
    """Zhang and Zimmerman (2007): the correlation from the variogram, then the variance and the
    nugget by maximum likelihood.
    """

    name = "hybrid"

    def estimate(self, problem: Problem) -> Outcome:
        first = super().estimate(problem)
        template = first.model.replace(variance=problem.model.variance, nugget=problem.model.nugget)
        if not template.free:
            return first
        rest = dataclasses.replace(problem, model=template)
        problem.solver.orient(template)
        start = first.model.replace(nugget=first_guess(rest).nugget)
        start = climb(rest, problem.solver.approximation, start, 0.05, Probing()).model
        second = climb(
            rest,
            problem.solver,
            start,
            0.1 if problem.solver.iterative else 1e-3,
            Probing(problem.seed),
        )
        bounds = [name for name in first.at_bounds if name not in template.free] + second.at_bounds
        return Outcome(second.model, first.diagnostics, bounds)
