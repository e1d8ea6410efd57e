"""A raster from a file, and what all raster formats share."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit._support.checks import Array
from fieldfit.errors import InputError
from fieldfit.inputs.columns import find_column
from fieldfit.inputs.dataarray import array_field, choices, crs_of, decoded, like, stack_dims
from fieldfit.inputs.field import Field, Labels
from fieldfit.io.files import check_size
from fieldfit.sites import Sites


@dataclass(frozen=True, eq=False)
class Raster:
    """What `read` gives for a gridded file."""

    data: Any
    """A DataArray as the file stores it, with NaN in the gaps."""
    format: str
    companions: Any = None
    """The rest of the file, where a format can hold more: a Dataset, or a mapping of arrays."""

    def __fieldfit_field__(self, frame: Labels | None) -> Field:
        return array_field(self.data, frame)

    @property
    def values(self) -> Array:
        return np.asarray(self.data)

    @property
    def sites(self) -> Sites:
        """As the model sees them: x first, rising, and in kilometres if they were in degrees."""
        return self.__fieldfit_field__(None).sites

    def select(self, band: int | str | None, first: bool) -> "Raster":
        data, dims = self.data, stack_dims(self.data)
        if first:
            return Raster(data.isel(dict.fromkeys(dims, 0), drop=True), self.format)
        if band is None or (not dims and str(band) == "1"):
            return self
        if len(dims) != 1:
            raise InputError(
                f"--band needs one axis of bands or times, and these data have {dict(data.sizes)}"
            )
        labels = (
            data["band_name"].values
            if "band_name" in data.coords
            else data[dims[0]].to_index().astype(str)
        )
        numbers = [str(k + 1) for k in range(data.sizes[dims[0]])]
        for options in (numbers, list(labels)):
            if str(band) in options:
                chosen = {dims[0]: [options.index(str(band))]}
                rest = self.companions.isel(chosen) if self.format == "netcdf" else None
                return Raster(data.isel(chosen), self.format, rest)
        raise InputError(f"there is no band {band!r}; the choices are {choices(data, dims[0])}")

    def load(self, nodata: float | None, crs: str | None) -> "Raster":
        from fieldfit.io.gdal import with_crs

        check_size(self.data.shape)
        data = decoded(self.data)
        stored = data.values
        if stored.dtype.kind not in "fiub":
            raise InputError(f"{data.name or 'the data'} must be real numbers, not {stored.dtype}")
        values = stored.astype(float)
        if nodata is not None:
            packed = nodata * data.encoding.get("scale_factor", 1) + data.encoding.get(
                "add_offset", 0
            )
            for marker in (nodata, packed):  # float32 files hold it rounded, and people type it so
                values[
                    abs(values - marker) <= abs(marker) * (1e-3 if abs(marker) > 1e19 else 2e-7)
                ] = np.nan
        data = like(data, values)
        if data.sizes.get("band") == 1 and self.format != "netcdf":
            data = data.squeeze("band")
        return dataclasses.replace(
            self, data=with_crs(data, crs) if crs and not crs_of(data) else data
        )


def choose_variable(names: list[str], wanted: str | None, any_will_do: bool) -> str:
    if wanted is not None:
        return str(find_column(names, wanted, "variable"))
    if not names:
        raise InputError("it holds no numeric array")
    if len(names) > 1 and not any_will_do:
        raise InputError(
            f"it holds several variables; choose one with --variable: {', '.join(names)}"
        )
    return names[0]


def storage(values: Array, source: Raster | None) -> type[np.floating[Any]]:
    """float32 where that keeps the source's values exactly and resolves the rest, else float64."""
    if source is None or np.isnan(values).all():
        return np.float64
    with np.errstate(over="ignore"):
        exact = np.array_equal(source.values, source.values.astype(np.float32), equal_nan=True)
    largest, spread = float(np.nanmax(abs(values))), float(np.nanmax(values) - np.nanmin(values))
    return np.float32 if exact and 1e-30 < largest <= min(1e3 * spread, 1e38) else np.float64


def gap_marker(declared: Any, values: Any, fallback: float = np.nan) -> float:
    """The declared nodata value, unless a value that is being written equals it."""
    if (
        declared is None
        or not np.isfinite(declared)
        or abs(float(declared)) > float(np.finfo(values.dtype).max)
    ):
        declared = fallback
    if not (values == values.dtype.type(declared)).any():
        return float(declared)
    return fallback if np.isnan(fallback) else float(np.floor(min(fallback, 2 * np.nanmin(values))))
