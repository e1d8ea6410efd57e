"""A quick start for the command on small files, where imports are most of its time."""

import contextlib
import gc
import math
import sys
from argparse import Namespace
from pathlib import Path

from fieldfit.cli.sources import input_files
from fieldfit.cli.stream import fits_whole
from fieldfit.errors import FieldfitError
from fieldfit.io.formats import identify, written_format
from fieldfit.io.local import offline, open_raster

_SMALL = 2**21  # values in a raster, or bytes in a table
_NEED_DASK = ("tile", "workers", "scheduler")


def _is_small(path: Path) -> bool:
    with contextlib.suppress(FieldfitError, OSError):  # the command itself will say what is wrong
        if (kind := identify(path)) == "geotiff":
            with offline(), open_raster(path.resolve(), ["GTiff"]) as source:
                size = source.count * math.prod(source.shape)
            return size < _SMALL and fits_whole(size)
        return kind == "table" and path.stat().st_size < _SMALL
    return False


def _needs_no_dask(arguments: Namespace) -> bool:
    given = vars(arguments)
    if arguments.command not in ("fit", "fill", "validate"):
        return False
    if any(given.get(name) is not None for name in (*_NEED_DASK, "average", "total")):
        return False
    written = {written_format(Path(given.get(name) or "")) for name in ("output", "std")}
    inputs = (Path(one) for one in input_files(arguments))
    return written.isdisjoint({"netcdf", "zarr"}) and all(map(_is_small, inputs))


def _has_only_rasters(arguments: Namespace) -> bool:
    paths = [*input_files(arguments), *(vars(arguments).get(name) for name in ("output", "std"))]
    return all(written_format(Path(one)) == "geotiff" for one in paths if one)


def lighten(arguments: Namespace) -> None:
    """This changes the whole process, so it is only for one that ends with the command."""
    if "dask" not in sys.modules and _needs_no_dask(arguments):
        # Our libraries import these wherever they are installed.
        unused = ["dask", "rich", "scipy.fftpack", *["pyarrow"] * _has_only_rasters(arguments)]
        sys.modules.update(dict.fromkeys(unused))  # type: ignore[arg-type]
        gc.set_threshold(2_000_000)  # imports make many objects, and no garbage
