"""Standard errors from information, and intervals from standard errors."""

import math
from collections.abc import Sequence

import numpy as np

from fieldfit.checks import Array
from fieldfit.estimators.parameters import Parameters
from fieldfit.estimators.problem import Problem
from fieldfit.models import Model
from fieldfit.models.covariance import Covariance
from fieldfit.solvers import Solver
from fieldfit.solvers.terms import Probing, dot


def quantities(models: Sequence[Model], template: Model, centre: Model) -> dict[str, Array]:
    """The free parameters and the microergodic one of each model; angles near `centre`'s."""
    values = {
        name: np.array([getattr(model, name) for model in models])
        for name in (*template.free, "microergodic")
    }
    if "angle" in values:
        values["angle"] = (
            (values["angle"] - centre.known("angle") + 90) % 180 - 90 + centre.known("angle")
        )
    return values


def delta_method(parameters: Parameters, model: Model, root: Array) -> dict[str, float]:
    """Standard errors, from a matrix `root` with `root @ root.T` the coordinates' covariance."""
    after, before, steps = zip(*parameters.neighbours(parameters.coordinates(model)), strict=True)
    high, low = (quantities(side, parameters.template, model) for side in (after, before))
    errors = {}
    for name in high:
        value = getattr(model, name)
        if not math.isfinite(value) or (value == 0 and name == "microergodic"):
            errors[name] = math.inf
            continue
        change = (
            high[name] - low[name]
            if name in ("nugget", "angle")
            else np.log(high[name] / low[name])
        )
        errors[name] = float(np.linalg.norm(change / steps @ root)) * (
            1 if name in ("nugget", "angle") else value
        )
    return errors


def inverse_root(information: Array) -> Array:
    """A square root of the inverse. What the data do not determine gets a huge variance."""
    spread = np.sqrt(abs(information.diagonal())) + 1e-15
    values, vectors = np.linalg.eigh(information / np.outer(spread, spread))
    return np.asarray(vectors / np.sqrt(np.maximum(values, 1e-14)) / spread[:, None])


def fisher_stderr(problem: Problem, model: Model) -> dict[str, float]:
    parameters = Parameters(problem.model, model, problem.observations.design)
    changes = parameters.changes(parameters.coordinates(model))
    information = problem.solver.at(model).information(changes, Probing(problem.seed))
    return delta_method(parameters, model, inverse_root(information))


def variance_of_mean_square(solver: Solver, model: Model, weights: Array | None) -> float:
    """Of sum(w y^2), which is 2 w'(C∘C)w."""
    design, variance = solver.design, model.known("variance")
    weights = np.full(design.n, 1 / design.n) if weights is None else weights
    noise = model.known("nugget") + (0 if design.noise is None else design.noise)
    own = dot(weights * weights, np.broadcast_to(noise * (2 * variance + noise), weights.shape))
    return 2 * (variance**2 * solver.mean_squared_correlation(model, weights) + own)


def sandwich_stderr(problem: Problem, model: Model, weights: Array | None) -> dict[str, float]:
    """For CGEM-EV. Its equations are quadratic forms y'Qy, so their covariances are 2 tr(Q C Q' C)
    and their slopes tr(Q dC). For Q = C^-1 S C^-1 and Q = C^-2 these are Fisher informations.
    """
    template = problem.model
    parameters = Parameters(template, model, problem.observations.design)
    x = parameters.coordinates(model)
    scores = [Covariance.signal(model)] + [Covariance(nugget=model.known("variance"))] * (
        template.nugget is None
    )
    count = len(scores)
    information = problem.solver.at(model).information(
        [*scores, *parameters.changes(x)], Probing(problem.seed)
    )
    slopes, covariance = 2 * information[:count, count:], 4 * information[:count, :count]
    if template.variance is None:  # the mean square, in units of the variance
        unit = model.known("variance")
        totals = [
            sum(after.known(name) - before.known(name) for name in ("variance", "nugget")) / step
            for after, before, step in parameters.neighbours(x)
        ]
        slopes = np.vstack([slopes, np.array(totals) / unit])
        covariance = np.pad(covariance, (0, 1), constant_values=2.0)
        covariance[-1, -1] = variance_of_mean_square(problem.solver, model, weights) / unit**2
    spread = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    slopes = slopes / spread[:, None]
    lengths = np.linalg.norm(slopes, axis=0) + 1e-15
    left, singular, right = np.linalg.svd(slopes / lengths)
    inverse = (
        right.T / np.maximum(singular, 1e-12) @ left.T / lengths[:, None]
    )  # huge if undetermined
    root = inverse @ vectors * np.sqrt(np.maximum(values, 0))
    return delta_method(parameters, model, root)


def wald_interval(name: str, value: float, margin: float) -> tuple[float, float]:
    """Symmetric in the logarithm, but for an angle and for a nugget that may well be zero."""
    if name == "angle":
        return value - min(margin, 90), value + min(margin, 90)
    if name == "nugget" and margin > value / 4:
        return max(value - margin, 0.0), value + margin
    factor = math.exp(min(margin / value, 700)) if 0 < value < math.inf else 1.0
    return max(value / factor, 1.0 if name == "ratio" else 0.0), value * factor
