"""`fill` and `fill_stack`."""

import dataclasses
import functools
from typing import Any

from fieldfit._support.checks import Seed
from fieldfit._support.memory import available
from fieldfit._support.notices import warn
from fieldfit._support.threads import running
from fieldfit.errors import InputError
from fieldfit.estimators import Method
from fieldfit.filling.account import accounted
from fieldfit.filling.angles import as_angles
from fieldfit.filling.filled import Filled
from fieldfit.filling.job import Job, checked_options, looked_up
from fieldfit.filling.options import FillOptions
from fieldfit.filling.results import fill_in_memory, fill_lazily, memory_needed
from fieldfit.inputs import as_field
from fieldfit.inputs.variables import Single
from fieldfit.models import Model
from fieldfit.sites import Sites


@accounted
def fill(
    values: Any,
    model: Model | None = None,
    *,
    sites: Sites | None = None,
    at: Any = None,
    mask: Any = None,
    max_distance: float | None = None,
    std: bool = True,
    method: str | Method = "auto",
    trend: Any = None,
    seed: Seed = 0,
    threads: int | None = None,
    progress: bool | None = None,
    noise: Any = None,
    solver: str = "auto",
    neighbours: int | None = None,
    within: Any = None,
    max_gap: Any = None,
    enclosed: bool = False,
    covariates: Any = None,
    by: Any = None,
    joint: bool | None = None,
    local: bool | None = None,
    transform: str | float | None = None,
    bounds: Any = None,
    outliers: str = "warn",
    gaps: Any = None,
    circular: float | None = None,
) -> Filled:
    """Fill the gaps by kriging from all the data.

    With no `model`, a few candidates are compared by cross-validation on the observed cells, and
    `.selection` says which won. Layers, such as bands, dates or variables, borrow from each other
    where that helps.

    Parameters
    ----------
    values
        An array with NaN or a mask in its gaps, an object of xarray or pandas, or the result of
        `read`. It may have layers. The result has its layout and labels.
    sites
        A `Grid` or `Points`. By default the values' own coordinates, or else a grid of spacing 1.
    model
        What it leaves as `None` is estimated. By default it is chosen.
    at
        Other sites to fill instead of the data's own, such as a grid for scattered points. For a
        stack, also other dates or depths.
    mask
        True, or not zero, where gaps are to stay as they are, such as land: an array, a raster,
        polygons, or the name of a variable that came with the values.
    within
        The same in the other sense: only gaps here are filled.
    gaps
        Values to treat as missing, given like a mask. "SCL=3,8,9" takes those where a variable or a
        column that came with the values has one of these classes.
    circular
        The period, such as 360, if the values are angles. Their errors are then in the same unit.
    max_distance
        Gaps farther than this from every observation stay as they are.
    max_gap
        Whole gaps that are wider than this stay: a length, or a duration such as "6h".
    enclosed
        Whether whole gaps that touch the edge stay, or targets outside scattered points.
    std
        Whether to compute `.std`.
    trend
        As in `fit`. By default it is chosen with the model. A fitted model brings its own, and any
        other that is given has "constant".
    covariates
        Their values at the sites of `at`, unless they are rasters, or columns of `at`.
    by
        The columns of a table that tell its layers apart. By default they are found where rows
        repeat their coordinates; an empty list pools such rows.
    joint
        Whether layers borrow from each other. By default validation decides if there is no `model`,
        and they do not if there is one.
    local, transform, bounds, outliers
        As in `fit`. With no `model`, validation decides the first two, data that pile up at zero
        get that as a bound, and error bars that prove too narrow or too wide are corrected.
        `bounds` may also be a dict, with a pair for each variable that has any.
    noise
        Known measurement-error variances: one number, or an array like the values.
    seed
        Of the hidden values and the random probes.
    method, solver, neighbours, threads, progress
        As in `fit`.

    Returns
    -------
    Filled
        With `.mean`, `.std`, quantiles and samples.

    Examples
    --------
    >>> import numpy as np
    >>> import fieldfit as ff
    >>> line = ff.Matern(nu=0.5, variance=1, range=1e6, nugget=0)
    >>> ff.fill([1, np.nan, np.nan, 4], line).mean.round(3)
    array([1., 2., 3., 4.])
    """
    given = locals()
    options = FillOptions(
        **{field.name: given[field.name] for field in dataclasses.fields(FillOptions)}
    )
    options = checked_options(model, options)
    with running(threads, progress):
        source, options = looked_up(values if sites is None else None, by, options)
        if source is None:
            job = Job(Single(as_field(values, sites)), model, options, True)
        else:
            job = Job.of(source, model, options)
        return as_angles(job, fill_lazily if job.is_lazy else fill_in_memory)


@accounted
def fill_stack(
    values: Any,
    model: Model | None = None,
    *,
    shared: bool = False,
    executor: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
    by: Any = None,
    **options: Any,
) -> Filled:
    """Fill each layer of a DataArray or a long table.

    A Dask-backed array is filled lazily, on whatever scheduler later computes it. A layer that
    is empty or cannot be fitted keeps its values; `.slices` says why, and a warning points there.

    Parameters
    ----------
    values, model, threads, progress, by, **options
        As in `fill`.
    shared
        Estimate one model, from up to six layers, and use it for all. A complete `model` is
        shared anyway. The layers then borrow only with `joint=True`.
    executor
        A `concurrent.futures` executor or a Dask client, on which the stack is filled at once.
    """
    chosen = checked_options(
        model, FillOptions.named(threads=threads, progress=progress, **options)
    )
    with running(threads, progress):
        source, chosen = looked_up(values, by, chosen)
        if source is None:
            raise InputError(
                "a stack must be a DataArray, a table, or a raster from read(), not a "
                f"{type(values).__name__}"
            )
        job = Job.of(source, model, chosen, True, shared)
        at_once = functools.partial(fill_in_memory, executor=executor)
        if job.is_lazy and executor is not None:
            if job.tiling is None and memory_needed(job) < available():
                return as_angles(job, at_once)
            warn("executor= is not used, since this stack is too large to fill except lazily")
        return as_angles(job, fill_lazily if job.is_lazy else at_once)
