"""`fit`, and the two curves to look at before fitting."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fieldfit.checks import Array, Seed, generator, positive, real_array
from fieldfit.estimation import Options, Recipe, check_estimable, estimate
from fieldfit.estimators import CgemEv, Method
from fieldfit.estimators.empirical import Variogram, empirical_variogram
from fieldfit.inputs import Observations, as_field, observe
from fieldfit.models import Matern, Model
from fieldfit.models.families import check_model
from fieldfit.result import Fit
from fieldfit.sites import Sites
from fieldfit.solvers import running


def probe_seed(seed: Seed) -> int:
    return int(generator(seed).integers(2**62))


def fit(
    values: Any,
    model: Model | None = None,
    *,
    sites: Sites | None = None,
    method: str | Method = "auto",
    trend: Any = "constant",
    seed: Seed = 0,
    threads: int | None = None,
    progress: bool | None = None,
    noise: Any = None,
    solver: str = "auto",
    neighbours: int | None = None,
) -> Fit:
    """Estimate the parameters that `model` leaves as `None`.

    Parameters
    ----------
    values
        An array with NaN or a mask in its gaps, a `DataArray`, a `Series`, or the result of `read`.
    model
        By default `Matern()`: exponential, with the variance, the range and the nugget free.
    sites
        A `Grid` or `Points`. By default the values' own coordinates, or else a grid of spacing 1.
    method
        "cgem-ev", "ml", "vecchia", "scores", "hybrid", "variogram", "bayes", or an object with
        options, such as `CgemEv(...)` or `Tapered(radius)`. "auto" is CGEM-EV where that can
        estimate what is free and has a root, and otherwise the likelihood.
    trend
        "zero", "constant", "linear", or covariates: an array like the values, or several in a list
        or along a last axis. An intercept comes with them.
    seed
        Of the random probes. The same seed gives the same result for any `threads`.
    threads
        By default, the cores that the process may use.
    progress
        Whether to show a bar. By default, for long work on a terminal or in a notebook.
    noise
        Known measurement-error variances, one number or an array like the values. They add to the
        nugget.
    solver
        "dense", "lattice" or "sparse". "auto" chooses by the sites.
    neighbours
        In each row of the sparse factor; 30 by default.

    Examples
    --------
    >>> import fieldfit as ff
    >>> truth = ff.Matern(variance=4, range=10, nugget=0.1)
    >>> values = ff.simulate(truth, ff.Grid((100, 100)), seed=0)
    >>> result = ff.fit(values, ff.Matern(nugget=0.1))
    >>> result.method, round(result.model.microergodic, 1)
    ('cgem-ev', 0.4)
    """
    observations = observe(as_field(values, sites), trend, noise)
    options = Options(solver, neighbours, probe_seed(seed))
    return fit_observations(observations, model, method, options, threads, progress)


def fit_observations(
    observations: Observations,
    model: Model | None,
    method: str | Method,
    options: Options,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    model = check_model(Matern() if model is None else model, observations.design.dimension)
    with running(threads, progress):
        return Fit(observations, *estimate(observations, model, method, options), threads, progress)


def energy_curve(observations: Observations, recipe: Recipe, ranges: ArrayLike) -> Array:
    assert isinstance(recipe.method, CgemEv)
    lengths, nugget = real_array("ranges", ranges), recipe.template.known("nugget")
    check_estimable(observations, recipe.template)
    problem = recipe.problem(observations)
    equations = recipe.method.equations(problem)
    problem.solver.orient(recipe.template)
    trials = (
        equations.model_at(math.log(positive("each range", one)), nugget) for one in lengths.flat
    )
    return np.reshape(
        [equations.residuals(problem.solver, trial)[0][0] for trial in trials], lengths.shape
    )


def estimating_function(
    values: Any,
    model: Model,
    ranges: ArrayLike,
    *,
    sites: Sites | None = None,
    method: CgemEv | None = None,
    trend: Any = "constant",
    seed: Seed = 0,
    threads: int | None = None,
    noise: Any = None,
    solver: str = "auto",
) -> Array:
    """The log of the ratio of the two sides of CGEM-EV's equation, at each of `ranges`.

    The estimate is where it rises through zero. `model` must give the nugget; the other arguments
    are `fit`'s.
    """
    observations = observe(as_field(values, sites), trend, noise)
    template = check_model(model, observations.design.dimension).replace(range=None)
    with running(threads):
        return energy_curve(
            observations,
            Recipe(template, method or CgemEv(), Options(solver, None, probe_seed(seed))),
            ranges,
        )


def variogram(
    values: Any,
    *,
    sites: Sites | None = None,
    bins: ArrayLike = 20,
    max_distance: float | None = None,
    direction: float | None = None,
    tolerance: float = 22.5,
    trend: Any = "constant",
) -> Variogram:
    """The empirical variogram of the residuals from `trend`.

    Parameters
    ----------
    bins
        The edges of the classes, or their number up to `max_distance`, which is by default half
        the diagonal of the domain. A class includes its upper edge.
    direction, tolerance
        In two dimensions, keep only pairs within `tolerance` degrees of this angle.

    Examples
    --------
    >>> variogram([0, 1, 3], bins=[0, 1, 2]).semivariance.round(2)
    array([1.25, 4.5 ])
    """
    data = observe(as_field(values, sites), trend)
    return empirical_variogram(
        data.design, data.residuals, bins, max_distance, direction, tolerance
    )
