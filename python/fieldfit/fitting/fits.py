"""`fit`, from the user's values to a `Fit`."""

import dataclasses
import functools
from typing import Any, ParamSpec

import numpy as np

from fieldfit._support.accounts import accounted
from fieldfit._support.checks import Seed
from fieldfit._support.notices import holding, warn
from fieldfit._support.threads import running
from fieldfit.errors import InputError
from fieldfit.estimators import Method
from fieldfit.fitting.censoring import check_censored, settled
from fieldfit.fitting.estimation import (
    Options,
    Recipe,
    check_barriers,
    estimate,
    likelihood_for,
    named_method,
)
from fieldfit.fitting.remarks import warn_of_misfit
from fieldfit.fitting.replicates import fit_replicates, observe_each, split
from fieldfit.fitting.result import Fit
from fieldfit.fitting.reuse import for_coordinates, taking_the_models_trend
from fieldfit.fitting.shrinkage import with_effects
from fieldfit.inputs import Observations, as_field
from fieldfit.inputs.reading import source_of, variable_of
from fieldfit.inputs.tables.roles import Choices
from fieldfit.inputs.values.barriers import ground_of
from fieldfit.inputs.values.covariates import named_columns, resolved_trend
from fieldfit.inputs.values.limits import censored_in, marked_below
from fieldfit.inputs.values.outliers import observe_screened
from fieldfit.models import Matern, Model
from fieldfit.models.families import check_model, for_values, is_stretched
from fieldfit.models.treatment import TreatmentOptions
from fieldfit.sites import Grid, Sites
from fieldfit.solvers import Solver
from fieldfit.solvers.terms import probe_seed

Arguments = ParamSpec("Arguments")


@accounted
@taking_the_models_trend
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
    local: bool | None = None,
    transform: str | float | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    outliers: str = "warn",
    replicates: int | str | None = None,
    barriers: Any = None,
    censored: Any = None,
    distribution: str | None = None,
) -> Fit:
    """Estimate the parameters that `model` leaves as `None`.

    Parameters
    ----------
    values
        An array with NaN or a mask in its gaps, a `DataArray`, a `Series`, or the result of `read`.
        With a stretch, a cube or a table with a time or a depth is one field.
    model
        By default `Matern()`: exponential, with the variance, the range and the nugget free.
    sites
        A `Grid` or `Points`. By default the values' own coordinates, or else a grid of spacing 1.
    method
        "cgem-ev", "ml", "reml", "vecchia", "scores", "hybrid", "variogram", "bayes", or an object
        with options, such as `CgemEv(...)` or `Tapered(radius)`. "auto" is CGEM-EV where that can
        estimate what is free and has a root, and otherwise the likelihood.
    trend
        "zero", "constant", a sum of terms such as "linear+daily+period 12.42h", or covariates: an
        array like the values, a raster to sample, or several in a list, a mapping or a DataFrame,
        or along a last axis. Text in a list is a term, or names a column or a variable of the
        values. Classes are expanded, and an intercept is added. If it is not given, a fitted model
        brings its own.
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
        "dense", "lattice", "kalman" or "sparse". "auto" chooses by the sites and the model.
    neighbours
        In each row of the sparse factor; 30 by default.
    local
        Whether error bars follow the local roughness. This and the next two are by default as the
        model has them, and the fitted model keeps them.
    transform
        "none", "log", "sqrt" or a power. The model is then of the transformed data, and
        predictions come back on the data's own scale.
    bounds
        `(low, high)`, with `None` for no bound. No mean, quantile or sample leaves them.
    outliers
        "warn" names values that their neighbours contradict, "gaps" also leaves them out, and
        "ignore" does not look.
    replicates
        The axis, the dimension or the column along which independent fields share the model. Each
        has its own coefficients of the trend. The result's `.fields` has a `Fit` for each.
    barriers
        Given like the `mask` of `fill`. Correlation goes round these cells, and not across them.
        The model must be one Matérn term with `nu` of at most 1.
    censored
        Given like a mask: there the true value is below the one given. `True` takes those that a
        table marks, as in `<0.5`. The method must be a likelihood.
    distribution
        "counts" or "binary" makes the quantiles, probabilities and samples of new observations
        those of whole numbers, or of 0 and 1. "continuous" undoes a model's own.

    Examples
    --------
    >>> import fieldfit as ff
    >>> truth = ff.Matern(variance=4, range=10, nugget=0.1)
    >>> values = ff.simulate(truth, ff.Grid((100, 100)), seed=0)
    >>> result = ff.fit(values, ff.Matern(nugget=0.1))
    >>> result.method, round(result.model.microergodic, 1)
    ('cgem-ev', 0.4)
    """
    by = (replicates,) if isinstance(replicates, str) else None
    named = tuple(thing for thing in (barriers, censored) if isinstance(thing, str))
    choices = Choices(by=by, reserved=(*named_columns(trend, values), *named))
    source, stretched = source_of(values, choices) if sites is None else None, is_stretched(model)
    trend, options = resolved_trend(trend, source), Options(solver, neighbours, probe_seed(seed))
    if replicates is not None and (barriers is not None or censored is not None):
        raise InputError("replicates= cannot go with barriers= or censored=")
    with running(threads):
        if replicates is None:
            field = as_field(source or values, sites, stretched)
            ground = ground_of(variable_of(source, "barriers", barriers), field, field)
            found = {None: observe_screened(field, trend, noise, outliers, ground)}
        else:
            parts = split(values, source, replicates, sites, stretched)
            found, ground = observe_each(parts, trend, noise, outliers), None
    fields = [field for field, _ in found.values()]
    model = for_coordinates(
        check_model(Matern() if model is None else model, None), fields[0].labels
    )
    every = fields[0].values if len(fields) == 1 else np.stack([field.values for field in fields])
    wanted = TreatmentOptions(local, transform, bounds, distribution, barriers is not None)
    model = for_values(model, wanted, every)
    check_barriers(model, barriers is not None, method, solver)
    below = censored_in(marked_below(source, censored), fields[0])
    observations = [
        dataclasses.replace(data, ground=ground, censored=below).transformed(
            model.treatment, field.values
        )
        for field, data in found.values()
    ]
    if replicates is not None:
        return fit_replicates(
            dict(zip(found, observations, strict=True)), model, method, options, threads, progress
        )
    return fit_given_model(observations[0], model, method, options, threads, progress)


def fit_given_model(
    data: Observations,
    model: Model,
    method: str | Method,
    options: Options,
    threads: int | None,
    progress: bool | None,
) -> Fit:
    """Fit a model that the user gave. One that was fitted before is checked against the data."""
    result = fit_observations(data, model, method, options, threads, progress)
    if not model.free and model.trend is not None and not result.censoring:
        with result.running():
            warn_of_misfit(result.observations, result.system())
    return result


def _with_effects(
    data: Observations, model: Model, method: str | Method, options: Options
) -> Observations:
    """Learn the covariates' effects again under the model, which describes what they leave."""
    assert model.treatment.effects
    _, solver, outcome, _ = estimate([data], model, method, options)
    solver.orient(outcome.model)
    system = solver.at(outcome.model)
    return with_effects(data, model.treatment.effects, model.treatment, system, options.is_part)


def fit_observations(
    observations: Observations,
    model: Model,
    method: str | Method,
    options: Options,
    threads: int | None = None,
    progress: bool | None = None,
    solver: Solver | None = None,
) -> Fit:
    """Fit a model to observations that are already on its scale. Fits may share a `solver`."""
    model = check_model(model, observations.design.sites)
    if model.treatment.local and observations.design.dimension > 3:
        raise InputError("local= needs sites with at most 3 coordinates")
    with running(threads, progress):
        is_plain = observations.effects is None and observations.covariates is not None
        if is_plain and model.treatment.effects:
            observations = _with_effects(observations, model, method, options)
        censoring, sites = None, observations.design.sites
        if model.treatment.directions and not (isinstance(sites, Grid) and sites.dimension == 2):
            warn("directions are followed only in a raster, so the model's are left out")
            model = model.treated(model.treatment.replace(directions=False))
        if observations.censored is not None:
            if model.treatment.distribution:
                raise InputError('censored= needs distribution="continuous"')
            check_censored(
                method,
                observations.spread(observations.values())[
                    ~observations.censored & observations.source.mask
                ],
            )
            if method == "auto":
                method = likelihood_for(observations.design, options.solver, model)
            recipe = Recipe(model, named_method(method, model), options)
            again = functools.partial(_estimated_again, recipe)
            observations, censoring, near = settled(observations, again, recipe.solver_for)
            options = dataclasses.replace(options, near=near)
        recipe, solver, outcome, notes = estimate([observations], model, method, options, solver)
    result = Fit(observations, recipe, solver, outcome, notes, threads, progress)
    result.censoring = censoring
    return result


def _estimated_again(recipe: Recipe, data: Observations, near: Model | None) -> Model:
    options = dataclasses.replace(recipe.options, near=near or recipe.options.near)
    with holding():
        return estimate([data], recipe.template, recipe.method, options)[2].model
