"""Rasters and tables in files. The formats' own libraries parse them."""

import warnings
from pathlib import Path
from typing import Any

from fieldfit._support.checks import number
from fieldfit._support.extras import require
from fieldfit.errors import FieldfitError, InputError
from fieldfit.inputs.field import library_of
from fieldfit.io import arrays, delimited, gdal, netcdf
from fieldfit.io.files import PathLike, format_by_suffix, identify, replacing
from fieldfit.io.raster import Raster
from fieldfit.io.table import Table, raster_as_rows

__all__ = ["Raster", "Table", "read", "write"]


def read(
    path: PathLike,
    variable: str | None = None,
    band: int | str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    nodata: float | None = None,
    crs: str | None = None,
) -> Raster | Table:
    """Open a GeoTIFF, NetCDF, ESRI ASCII, NumPy, delimited or GSLIB file for `fit` or `fill`.

    Parameters
    ----------
    variable
        The variable, or the column of values, where there are several.
    band
        One band or time, counted from 1, or by its label.
    x, y, z
        The coordinate columns of a table, where their names do not tell.
    nodata
        A value that marks gaps, besides any that the file declares.
    crs
        The reference system, such as "EPSG:28992", where the file has none.
    """
    return _open(
        Path(path),
        variable,
        band,
        (x, y, z),
        None if nodata is None else number("nodata", nodata),
        crs,
        False,
    )


def read_targets(
    path: PathLike, *, x: str | None = None, y: str | None = None, z: str | None = None
) -> Raster | Table:
    """Open a file for its sites alone, so that no variable or band needs choosing."""
    return _open(Path(path), None, None, (x, y, z), None, None, True)


def _open(
    path: Path,
    variable: str | None,
    band: int | str | None,
    columns: tuple[str | None, ...],
    nodata: float | None,
    crs: str | None,
    sites_only: bool,
) -> Raster | Table:
    kind = identify(path)
    try:
        if kind == "table":
            if band is not None:
                raise InputError("a table has no bands; choose a column with --variable")
            return Table(
                delimited.read_table(path),
                variable,
                columns,
                nodata,
                crs and gdal.wkt_of(crs),
                sites_only,
            )
        if any(columns) and not sites_only:
            raise InputError("--x, --y and --z name the columns of a table, and this is a raster")
        reader = {"netcdf": netcdf.read, "npy": arrays.read, "npz": arrays.read}.get(
            kind, gdal.read
        )
        raster = reader(path, kind, variable, sites_only).select(band, sites_only)
        return raster.load(nodata, crs)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except FieldfitError:
        raise
    except Exception as error:  # each library has its own ways to say that a file is damaged
        raise InputError(
            f"{path} cannot be read, and may be truncated or damaged: {error.__cause__ or error}"
        ) from error


def write(path: PathLike, data: Any, like: Raster | Table | None = None) -> None:
    """Write a DataArray, Series or array, in the format that the name's suffix gives.

    With `like`, what `read` returned, the file's other variables or columns come along. The data
    go to a temporary file that is then renamed, so a failure leaves any old file whole.
    """
    kind = format_by_suffix(Path(path))
    if isinstance(data, Raster | Table):
        data, like = data.data, data
    with replacing(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Dataset has no geotransform|The given matrix is equal)")
        if library_of(data) == "pandas":
            if kind != "table":
                raise InputError(
                    f"rows of a table do not make a {kind} file; give a grid with --resolution or "
                    "--like"
                )
            delimited.write_table(
                temporary, like.with_values(data) if isinstance(like, Table) else data.reset_index()
            )
            return
        if library_of(data) != "xarray":
            data = require("xarray", "io").DataArray(data)
        if isinstance(like, Raster):  # arithmetic on a DataArray drops its encoding
            data = data.copy(deep=False)
            data.encoding = like.data.encoding | data.encoding
        if kind == "table":
            delimited.write_table(temporary, raster_as_rows(data))
        else:
            writer = {"netcdf": netcdf.write, "npy": arrays.write, "npz": arrays.write}.get(
                kind, gdal.write
            )
            writer(temporary, kind, data, like if isinstance(like, Raster) else None)
