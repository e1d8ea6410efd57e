"""NetCDF with the CF conventions, through xarray and netCDF4."""

import contextlib
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.inputs.dataarray import crs_of
from fieldfit.inputs.frames import role_of
from fieldfit.io.files import check_size
from fieldfit.io.raster import Raster, choose_variable, gap_marker, storage


def _check_header(path: Path) -> None:
    with require("netCDF4", "io").Dataset(path) as file:
        for name in set(file.dimensions) & set(file.variables):  # xarray loads these at once
            check_size(file.variables[name].shape)
        if not file.data_model.startswith("NETCDF3"):
            return
        # The library reads a truncated classic file without complaint, and pads it with zeros.
        declared = sum(math.prod(one.shape) * one.dtype.itemsize for one in file.variables.values())
        if declared > path.stat().st_size:
            raise InputError(f"it is truncated: its header declares {declared:,} bytes of data")
        if file.data_model == "NETCDF3_64BIT_DATA":
            return
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore", RuntimeWarning)
        scipy.io.netcdf_file(
            stream, mmap=True
        ).close()  # this reader notices the last few bytes too


def read(path: Path, kind: str, variable: str | None, sites_only: bool) -> Raster:
    xarray = require("xarray", "io")
    _check_header(path.resolve())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable.*referenced in|.*multiple fill values")
        dataset = xarray.open_dataset(
            path.resolve(), engine="netcdf4", decode_coords="all", decode_timedelta=False
        )
    dataset.close()  # it reopens for what is read later
    numeric = {
        str(name): one
        for name, one in dataset.data_vars.items()
        if one.ndim and one.dtype.kind in "fiu"
    }
    places = [
        name for name in numeric if role_of(name) in ("lon", "lat", "x", "y") and name != variable
    ]
    dataset = dataset.set_coords(places if len(places) < len(numeric) else [])
    names = [name for name in numeric if name in dataset.data_vars]
    if variable is None and max((numeric[name].ndim for name in names), default=0) > 1:
        names = [name for name in names if numeric[name].ndim > 1]
    array = dataset[choose_variable(names, variable, sites_only)]
    mapping = array.encoding.get("grid_mapping")
    if mapping in array.coords and not crs_of(array):  # described by parameters alone
        pyproj = require("pyproj", "io")
        with contextlib.suppress(
            pyproj.exceptions.CRSError, KeyError
        ):  # the cells keep their place
            array[mapping].attrs["crs_wkt"] = pyproj.CRS.from_cf(array[mapping].attrs).to_wkt()
    if "_FillValue" not in array.encoding and array.dtype.kind == "f":
        array.attrs["_FillValue"] = 9.969209968386869e36  # what cells that were never written hold
    return Raster(array, kind, dataset)


def write(path: Path, kind: str, array: Any, source: Raster | None) -> None:
    require("netCDF4", "io")
    name = array.name or "values"
    values = np.asarray(array, float)
    values = values.astype(storage(values, source))
    encoding = {
        key: array.encoding[key]
        for key in ("grid_mapping", "zlib", "complevel")
        if key in array.encoding
    }
    encoding["_FillValue"] = gap_marker(array.encoding.get("_FillValue"), values)
    array = array.copy(deep=False, data=values)
    array.encoding = encoding
    whole = source.companions if source and source.format == kind else None
    if whole is not None and source and array.coords.equals(source.data.coords):
        dataset = whole.assign({name: array})
    else:
        dataset = array.to_dataset(name=name).assign_attrs(Conventions="CF-1.8")
    dataset = dataset.copy()
    for key, variable in dataset.variables.items():
        if key in dataset.coords:
            variable.encoding.setdefault("_FillValue", None)
        if "_FillValue" in variable.encoding and variable.encoding["_FillValue"] is not None:
            variable.encoding.pop("missing_value", None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable.*referenced in")
        dataset.to_netcdf(path, engine="netcdf4")
