"""NumPy's .npy and .npz. In an archive, 1-D arrays named like coordinates label the axes."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.inputs.frames import role_of
from fieldfit.io.files import check_size
from fieldfit.io.raster import Raster, choose_variable


def _load(stream: IO[bytes]) -> Any:
    formats = np.lib.format
    read_header = (
        formats.read_array_header_1_0
        if formats.read_magic(stream) == (1, 0)
        else formats.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError("it holds Python objects, and loading those could run code")
    check_size((*shape, -(-dtype.itemsize // 8)) if dtype.itemsize > 8 else shape)
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)


def _labelled(name: str, values: Any, axes: dict[str, Any]) -> Any:
    xarray = require("xarray", "io")
    order = {"time": 0, "z": 1, "y": 2, "lat": 2, "x": 3, "lon": 3}
    names = sorted(axes, key=lambda axis: order[role_of(axis) or ""])
    if len(axes) > 1 and all(one.shape == values.shape for one in axes.values()):  # at every site
        dims = [f"dim_{k}" for k in range(values.ndim)]
        return xarray.DataArray(
            values, {axis: (dims, one) for axis, one in axes.items()}, dims, name
        )
    for dims in (names, names[::-1]):
        if [axes[dim].shape for dim in dims] == [(size,) for size in values.shape[-len(dims) :]]:
            bands = ["band", "layer"][: values.ndim - len(dims)]
            return xarray.DataArray(values, axes, bands + dims, name)
    if axes:
        found = ", ".join(f"{axis} {one.shape}" for axis, one in axes.items())
        raise InputError(f"the coordinates ({found}) do not match {name}, of shape {values.shape}")
    return xarray.DataArray(values, name=name)


def read(path: Path, kind: str, variable: str | None, sites_only: bool) -> Raster:
    if kind == "npy":
        with path.open("rb") as stream:
            return Raster(require("xarray", "io").DataArray(_load(stream)), kind)
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as entry:
                arrays[member.removesuffix(".npy")] = _load(entry)
    names = [name for name, one in arrays.items() if one.ndim and one.dtype.kind in "fiub"]
    plain = [name for name in names if not role_of(name)] or [
        name for name in names if role_of(name) == "z"
    ]
    name = choose_variable(names if variable else plain or names, variable, sites_only)
    axes = {
        axis: one for axis, one in arrays.items() if role_of(axis) and axis != name and one.ndim
    }
    return Raster(_labelled(name, arrays[name], axes), kind, arrays)


def write(path: Path, kind: str, array: Any, source: Raster | None) -> None:
    arrays: dict[str, Any] = {
        str(name): one.values for name, one in array.coords.items() if one.ndim and role_of(name)
    }
    if source and source.format == kind == "npz" and array.shape == source.data.shape:
        arrays = dict(source.companions or arrays)
    with path.open("wb") as stream:
        if kind == "npy":
            np.save(stream, np.asarray(array))
        else:
            arrays[array.name or "values"] = np.asarray(array)
            np.savez_compressed(stream, **arrays)
