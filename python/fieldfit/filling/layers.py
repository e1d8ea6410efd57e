"""Stacks of scenes: bands, or years of images, filled slice by slice."""

import math
from typing import Any

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.executors import on_one_core, run_tasks
from fieldfit._support.extras import require
from fieldfit._support.notices import warn
from fieldfit._support.threads import running
from fieldfit.errors import FieldfitError, InputError
from fieldfit.filling.field import Filled, fill_field
from fieldfit.fitting.result import Fit
from fieldfit.inputs import as_field
from fieldfit.inputs.dataarray import decoded, field_dims, like, stack_dims
from fieldfit.inputs.field import library_of
from fieldfit.models import Model
from fieldfit.models.families import check_model

NOT_FILLED = "not filled: "
_SHARED_SLICES = 6


def is_stack(array: Any) -> bool:
    return hasattr(array, "dtype") and (array.chunks is not None or bool(stack_dims(array)))


def _fill_slice(
    values: Array, template: Any, model: Model | None, options: dict[str, Any]
) -> tuple[Array, Array, str, Fit | None]:
    """A slice that cannot be filled keeps its data, and says why."""
    blank = np.full(values.shape, np.nan)
    try:
        filled = fill_field(as_field(template.copy(data=values)), model, **options)
    except FieldfitError as error:
        return np.asarray(values, float), blank, f"{NOT_FILLED}{error}", None
    status = filled.fit.model.brief() if filled.fit else "constant"
    return (
        filled.mean.values,
        blank if filled.std is None else filled.std.values,
        status,
        filled.fit,
    )


def _pooled(array: Any, model: Model | None, options: dict[str, Any]) -> tuple[Model, Any]:
    """One model and kind of trend for all, from a few slices spread through the stack."""
    dims = stack_dims(array)
    sizes = [array.sizes[dim] for dim in dims]
    total = math.prod(sizes)
    spread = np.linspace(0, total - 1, min(total, _SHARED_SLICES)).astype(int).tolist()
    fits: list[Fit] = []
    options, failure = options | {"std": False, "mask": None}, None
    for number in dict.fromkeys([*spread, *range(total)]):  # the rest, only if those fail
        if fits and number not in spread:
            break
        one = array.isel(dict(zip(dims, np.unravel_index(number, sizes), strict=True))).compute()
        try:
            fit = fill_field(as_field(one), model, **options).fit
        except FieldfitError as error:
            failure, fit = error, None
        if fit and model is None:  # the first decides the smoothness, anisotropy and trend
            model = fit.model.replace(variance=None, range=None, nugget=None)
            options["method"] = fit.recipe.method
            if options.get("trend") is None:
                options["trend"] = fit.observations.trend.kind
        fits += [fit] if fit else []
    if not fits:
        raise InputError(f"no slice of the stack could be fitted: {failure or 'all are constant'}")
    weights, pooled = [fit.n for fit in fits], max(fits, key=lambda fit: fit.n).model
    for name in {"variance", "range", "nugget"} & set(fits[-1].free):
        values = np.array([fit.model.known(name) for fit in fits])
        mean = (
            np.average(values, weights=weights)
            if name == "nugget"
            else np.exp(np.average(np.log(values), weights=weights))
        )
        pooled = pooled.replace(**{name: float(mean)})
    return pooled, options.get("trend")


def _lazily(
    array: Any, dims: list[Any], template: Any, model: Model | None, options: dict[str, Any]
) -> tuple[Any, Any, Any]:

    def one(values: Array) -> tuple[Array, Array, str]:
        mean, std, status, _ = on_one_core(_fill_slice, values, template, model, options)[0]
        if status.startswith(NOT_FILLED):
            warn(f"a slice was {status}; .slices says which")
        return mean, std, status

    chunked = array.chunk(dict.fromkeys(array.dims, 1) | dict.fromkeys(dims, -1))
    mean, std, status = require("xarray", "dask").apply_ufunc(
        one,
        chunked,
        input_core_dims=[dims],
        output_core_dims=[dims, dims, []],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float, float, object],
    )
    return mean.transpose(*array.dims).data, std.transpose(*array.dims).data, status


def fill_stack(
    values: Any,
    model: Model | None = None,
    *,
    shared: bool = False,
    executor: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Filled:
    """Fill each slice of a DataArray along its bands or times. Other options are `fill`'s.

    A Dask-backed array is filled lazily, on whatever scheduler later computes it. A slice that
    is empty or cannot be fitted keeps its values; `.slices` says why, and a warning points there.

    Parameters
    ----------
    shared
        Estimate one model, from up to six slices, and use it for all. A complete `model` is
        shared anyway.
    executor
        For an array in memory: a `concurrent.futures` executor or a Dask client.
    """
    array = values.data if hasattr(values, "__fieldfit_field__") else values
    if library_of(array) != "xarray" or not hasattr(array, "dtype"):
        raise InputError(
            f"a stack must be a DataArray, or a raster from read(), not a {type(values).__name__}"
        )
    array, dims = decoded(array), field_dims(array)
    outer = [dim for dim in array.dims if dim not in dims]
    first = array.isel(dict.fromkeys(outer, 0), drop=True)
    template = like(first, np.zeros(first.shape, bool))
    # Options that no slice could take are refused here, not reported once for each slice.
    probe = as_field(template)
    if model is not None:
        check_model(model, probe.sites)
    for name in ("mask", "noise"):
        if options.get(name) is not None:
            probe.per_site(name, options[name])

    fits: dict[tuple[int, ...], Fit] = {}
    with running(threads, progress):
        if shared and (model is None or model.free):
            model, options["trend"] = _pooled(array, model, options)
        if array.chunks is not None:
            mean, std, status = _lazily(array, dims, template, model, options)
        else:
            slices = array.transpose(*outer, *dims)
            stored, indices = slices.values, list(np.ndindex(*slices.shape[: len(outer)]))
            results, words = (
                np.empty((2, *slices.shape)),
                np.empty(slices.shape[: len(outer)], object),
            )
            tasks = [(stored[index], template, model, options) for index in indices]
            for number, (*both, word, fit) in run_tasks(_fill_slice, tasks, executor, "Slices"):
                results[(slice(None), *indices[number])], words[indices[number]] = both, word
                fits |= {indices[number]: fit} if fit else {}
            mean, std = (slices.copy(data=one).transpose(*array.dims).values for one in results)
            status = slices.isel(dict.fromkeys(dims, 0), drop=True).copy(data=words)
            _report_failures(words)
    status.name, status.attrs = "status", {}
    deviation = like(array, std) if options.get("std", True) else None
    return Filled(like(array, mean), deviation, slices=status, fits=dict(sorted(fits.items())))


def _report_failures(words: Any) -> None:
    failed = {index: word for index, word in np.ndenumerate(words) if word.startswith(NOT_FILLED)}
    if failed and len(failed) == words.size:
        raise InputError(
            f"none of the {words.size} slices could be filled; the first was {words.flat[0]}"
        )
    for index, word in list(failed.items())[:10]:
        number = ", ".join(str(k + 1) for k in index)
        warn(f"slice {number} (of {len(failed)} that failed) was {word}")
