"""GeoTIFF and ESRI ASCII grids, through rasterio."""

import logging.handlers
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.inputs.dataarray import (
    coordinate_names,
    coordinate_role,
    crs_of,
    field_dims,
    stack_dims,
)
from fieldfit.inputs.placement import rounding_of
from fieldfit.io.files import check_size
from fieldfit.io.raster import Raster, gap_marker, storage
from fieldfit.sites.points import regular_axis

_DRIVERS = {"geotiff": "GTiff", "ascii grid": "AAIGrid"}


def wkt_of(crs: Any) -> str:
    try:
        return str(require("rasterio.crs", "io").CRS.from_user_input(crs).to_wkt())
    except ValueError as error:
        raise InputError(f"the reference system {crs!r} is not known: {error}") from None


def with_crs(array: Any, crs: Any) -> Any:
    """With a CF grid mapping, and the units and roles that it gives the coordinates."""
    system = require("rasterio.crs", "io").CRS.from_wkt(wkt_of(crs))
    mapping = ((), 0, {"crs_wkt": system.to_wkt(), "spatial_ref": system.to_wkt()})
    array = array.assign_coords(spatial_ref=mapping)
    array.encoding = array.encoding | {"grid_mapping": "spatial_ref"}
    described = [("longitude", "degrees_east"), ("latitude", "degrees_north")]
    if not system.is_geographic:
        described = [(f"projection_{axis}_coordinate", system.linear_units) for axis in "xy"]
    for name, axis, (standard, units) in zip(
        coordinate_names(array), "XY", described, strict=False
    ):
        array[name].attrs |= {"axis": axis, "standard_name": standard} | (
            {} if units == "unknown" else {"units": units}
        )
    return array


@contextmanager
def _refusing_lost_tags() -> Iterator[None]:
    """GDAL only logs that the tags at the end of a truncated file are gone, and reads on."""
    complaints = logging.handlers.BufferingHandler(1000)
    logger = logging.getLogger("rasterio._env")
    logger.addHandler(complaints)
    try:
        yield
        if any("IO error" in record.getMessage() for record in complaints.buffer):
            raise InputError("it is truncated: some of its tags cannot be read")
    finally:
        logger.removeHandler(complaints)


@_refusing_lost_tags()
def read(path: Path, kind: str, variable: str | None, sites_only: bool) -> Raster:
    rasterio, xarray = require("rasterio", "io"), require("xarray", "io")
    options = {"DATATYPE": "Float64"} if kind == "ascii grid" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        source = rasterio.open(path.resolve(), driver=_DRIVERS[kind], **options)
    with source:
        bands = [k for k, meaning in enumerate(source.colorinterp) if meaning.name != "alpha"]
        names = [source.descriptions[k] or "" for k in bands]
        if variable is not None:
            if variable not in names:
                raise InputError(f"there is no variable {variable!r}; choose a band by --band")
            bands, names = [bands[names.index(variable)]], [variable]
        check_size((len(bands), *source.shape))
        if any("complex" in dtype for dtype in source.dtypes):
            raise InputError("the values must be real numbers, not complex")
        stored = source.read([k + 1 for k in bands], masked=True)
        values = stored.astype(float).filled(np.nan)
        if source.nodata is not None:  # a mask band replaces the nodata value in GDAL's mask
            values[stored.data == source.nodata] = np.nan
        for layer, k in zip(values, bands, strict=True):
            layer *= source.scales[k]
            layer += source.offsets[k]
        transform, crs, units = source.transform, source.crs, source.units[bands[0]]
        details = {"transform": tuple(transform)[:6], "tags": source.tags()}
        details["bands"] = {k + 1: (source.units[k], source.tags(k + 1)) for k in bands}
        nodata = source.nodata

    columns, rows = np.arange(values.shape[2]) + 0.5, np.arange(values.shape[1]) + 0.5
    coords: dict[str, Any] = {"band": [k + 1 for k in bands]}
    if transform.b or transform.d:  # rotated, so every cell has its own x and y
        dims = ("row", "column")
        coords |= {
            name: (dims, one)
            for name, one in zip("xy", transform * np.meshgrid(columns, rows), strict=True)
        }
    else:
        dims = ("y", "x")
        coords |= {"x": transform.c + transform.a * columns, "y": transform.f + transform.e * rows}
    if any(names):
        coords["band_name"] = ("band", names)
    name = names[0] if len(names) == 1 and names[0] else None
    array = xarray.DataArray(
        values, coords, ("band", *dims), name, {"units": units} if units else {}
    )
    array.encoding = {"gdal": details, "_FillValue": nodata}
    return Raster(with_crs(array, crs) if crs else array, kind)


def _georeference(array: Any) -> tuple[Any, Any]:
    """The array as (..., row, column), and its affine transform."""
    affine = require("rasterio", "io").Affine
    names = coordinate_names(array)
    if len(field_dims(array)) != 2 or len(names) != 2:
        raise InputError(
            f"this format holds 2-D rasters, not {dict(array.sizes)}; write NetCDF or .npz"
        )
    if not all(name in array.coords for name in names):
        return array.transpose(..., *field_dims(array)), affine.identity()
    x, y = (array[name].values for name in names)
    if known := array.encoding.get(
        "gdal"
    ):  # its own transform, to the last bit, if it still applies
        transform = affine(*known["transform"])
        columns, rows = np.arange(array.shape[-1]) + 0.5, np.arange(array.shape[-2]) + 0.5
        expected = (
            transform * np.meshgrid(columns, rows)
            if x.ndim == 2
            else (transform.c + transform.a * columns, transform.f + transform.e * rows)
        )
        if np.array_equal(x, expected[0]) and np.array_equal(y, expected[1]):
            return array, transform
    if x.ndim != 1:
        raise InputError("the cells do not lie on a regular grid; write NetCDF")
    array = (
        array.sortby(names[0]).sortby(names[1], ascending=False).transpose(..., names[1], names[0])
    )
    axes = [regular_axis(one.astype(float), rounding_of(one, one.astype(float))) for one in (x, y)]
    if not (axes[0] and axes[1] and axes[0][2].max() < len(x) and axes[1][2].max() < len(y)):
        raise InputError("the coordinates are uneven, which this format cannot hold; write NetCDF")
    (west, width, _), (south, height, _) = axes[0], axes[1]
    return array, affine(width, 0, west - width / 2, 0, -height, south + (len(y) - 0.5) * height)


def write(path: Path, kind: str, array: Any, source: Raster | None) -> None:
    rasterio = require("rasterio", "io")
    details, crs, stack = array.encoding.get("gdal", {}), crs_of(array), stack_dims(array)
    declared = array.encoding.get("_FillValue")
    if crs is None and [coordinate_role(array, name) for name in coordinate_names(array)] == [
        "lon",
        "lat",
    ]:
        crs = "EPSG:4326"
    array, transform = _georeference(array)
    values = np.asarray(array, float).reshape(-1, *array.shape[-2:])
    values = values.astype(storage(values, source))
    options: dict[str, Any] = {"compress": "deflate", "zlevel": 1, "bigtiff": "if_safer"}
    if kind == "ascii grid":
        if len(values) > 1 or transform.b or transform.d:
            raise InputError("an ESRI ASCII grid holds one band, not rotated; write GeoTIFF")
        options = {"significant_digits": 9 if values.itemsize == 4 else 17}
    nodata = gap_marker(declared, values, -9999 if kind == "ascii grid" else np.nan)
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    with rasterio.open(
        path,
        "w",
        _DRIVERS[kind],
        dtype=values.dtype,
        crs=crs,
        transform=transform,
        nodata=nodata,
        **shape,
        **options,
    ) as target:
        target.write(np.where(np.isnan(values), values.dtype.type(nodata), values))
        if kind == "ascii grid":
            return
        target.update_tags(**details.get("tags", {}))
        labels = [str(array.name or "")] * len(values)
        if "band_name" in array.coords:
            labels = np.atleast_1d(array["band_name"].values).tolist()
        elif len(stack) == 1 and stack[0] != "band":
            labels = list(array[stack[0]].to_index().astype(str))
        numbers = (
            np.atleast_1d(array["band"].values)
            if details and "band" in array.coords
            else [0] * len(values)
        )
        for k, (label, number) in enumerate(zip(labels, numbers, strict=True), 1):
            units, tags = details.get("bands", {}).get(
                number, (array.attrs.get("units"), array.attrs)
            )
            target.set_band_description(k, label)
            target.set_band_unit(k, units or "")
            kept = {key: value for key, value in tags.items() if not key.startswith("STATISTICS_")}
            target.update_tags(
                k, **{key: value for key, value in kept.items() if key not in ("bidx", "ns")}
            )
