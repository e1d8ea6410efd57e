"""From options to the library's objects."""

import concurrent.futures
import multiprocessing
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fieldfit import io
from fieldfit._support.checks import positive, whole
from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.estimators import Tapered
from fieldfit.inputs import Field
from fieldfit.inputs.placement import Placement
from fieldfit.io.files import check_size
from fieldfit.io.gdal import with_crs
from fieldfit.io.models import load_document
from fieldfit.models import Model
from fieldfit.models.families import FAMILIES
from fieldfit.sites import Grid


def read_input(arguments: Namespace) -> io.Raster | io.Table:
    names = ("variable", "band", "x", "y", "z", "nodata", "crs")
    return io.read(arguments.input, **{name: getattr(arguments, name) for name in names})


def read_mask(arguments: Namespace) -> Any:
    return None if arguments.mask is None else io.read(arguments.mask)


def model_of(arguments: Namespace, length_units: str | None) -> tuple[Model | None, str | None]:
    """The model that the options describe, if any do, and the trend that was asked for or saved."""
    names = FAMILIES["matern"]().parameters
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if getattr(arguments, "anisotropic", False):
        given = {"ratio": "free", "angle": "free"} | given
    trend = getattr(arguments, "trend", None)
    if not (given or arguments.family or arguments.model):
        return None, trend
    model: Model = FAMILIES[arguments.family or "matern"]()
    if arguments.model:
        model, document = load_document(arguments.model)
        if arguments.family and not isinstance(model, FAMILIES[arguments.family]):
            raise InputError(f"{arguments.model} does not hold a {arguments.family} model")
        if (saved := document.get("length_units")) and length_units and saved != length_units:
            raise InputError(
                f"the range in {arguments.model} is in {saved}, and these coordinates in "
                f"{length_units}"
            )
        trend = trend or document.get("trend")
    if "nu" in given and "nu" not in model.parameters:
        raise InputError("the spherical model has no --nu")
    return model.replace(
        **{name: None if value == "free" else value for name, value in given.items()}
    ), trend


def fit_options(arguments: Namespace) -> dict[str, Any]:
    if (arguments.method == "tapered") != (arguments.radius is not None):
        raise InputError("--method tapered and --radius go together")
    method = arguments.method if arguments.radius is None else Tapered(arguments.radius)
    return {"method": method, "seed": arguments.seed, "neighbours": arguments.neighbours}


def grid_over(field: Field, resolution: float | None) -> Any:
    """An empty north-up DataArray that covers the data, in their own coordinates."""
    labels = field.labels
    assert isinstance(labels, Placement)
    if resolution is None and not isinstance(field.sites, Grid):
        raise InputError(
            "scattered rows need a grid to fill: give --resolution STEP or --like RASTER"
        )
    axes = []
    for k, one in enumerate(labels.coordinates):
        values = one.values
        if (
            k == 0 and labels.frame.is_geographic and np.ptp(values) > 180
        ):  # across the seam, perhaps
            unwrapped = (values - labels.frame.centre[0] + 180) % 360 + labels.frame.centre[0] - 180
            values = unwrapped if np.ptp(unwrapped) < np.ptp(values) - 1e-6 else values
        span = np.ptp(values) / np.timedelta64(1, "D") if one.is_dated else float(np.ptp(values))
        step = (
            positive("--resolution", resolution)
            if resolution is not None
            else span / max(1, field.sites.shape[k] - 1) or 1
        )
        axes.append((one, values.min(), step, int(np.ceil(span / step - 1e-6)) + 1))
    check_size([count for *_, count in axes])
    coords = {}
    for axis, (one, start, step, count) in zip("xyz", axes, strict=False):
        name = one.role if one.role in ("lon", "lat") or len(axes) == 1 else axis
        offsets = step * np.arange(count)
        values = start + (
            np.rint(offsets * 86400e6).astype("timedelta64[us]") if one.is_dated else offsets
        )
        values = np.minimum(values, 90) if name == "lat" else values
        coords[name or axis] = (
            name or axis,
            values[:: -1 if axis == "y" else 1],
            {"units": one.units} if one.units else {},
        )
    shape = [count for *_, count in axes][::-1]
    array = require("xarray", "io").DataArray(np.full(shape, np.nan), coords, list(coords)[::-1])
    return with_crs(array, labels.frame.crs) if labels.frame.crs else array


@contextmanager
def executor_of(arguments: Namespace) -> Iterator[Any]:
    if arguments.scheduler:
        with require("distributed", "dask").Client(arguments.scheduler, timeout=15) as client:
            yield client
    elif arguments.workers is not None:
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(
            whole("--workers", arguments.workers), context
        ) as pool:
            yield pool
    else:
        yield None
