"""xarray's DataArray as a field."""

from typing import Any

import numpy as np

from fieldfit._support.checks import Array, real_array
from fieldfit._support.extras import require
from fieldfit._support.memory import reserve
from fieldfit.errors import InputError
from fieldfit.inputs.field import Field, Labels
from fieldfit.inputs.frames import Coordinate, role_of
from fieldfit.inputs.placement import Placement

_PACKING = ("scale_factor", "add_offset")
_GAPS = ("_FillValue", "missing_value", "nodata")
_UNITS = {
    "metre": "m",
    "metres": "m",
    "meter": "m",
    "meters": "m",
    "kilometre": "km",
    "kilometer": "km",
}


def crs_of(array: Any) -> str | None:
    """The reference system that a CF grid mapping among the coordinates gives."""
    for coordinate in array.coords.values():
        if wkt := coordinate.attrs.get("crs_wkt") or coordinate.attrs.get("spatial_ref"):
            return str(wkt)
    return None


def coordinate_role(array: Any, name: Any) -> str | None:
    attrs = array.coords[name].attrs if name in array.coords else {}
    units = str(attrs.get("units", "")).lower().replace("degrees", "degree").replace("_", "")
    role = {"degreeeast": "lon", "degreee": "lon", "degreenorth": "lat", "degreen": "lat"}.get(
        units
    )
    role = role or role_of(attrs.get("standard_name")) or role_of(name)
    if name in array.coords and array.coords[name].dtype.kind in "Mm":
        return "time"
    role = role or {"X": "x", "Y": "y", "T": "time"}.get(attrs.get("axis", ""))
    if role in ("x", "y") and (crs_of(array) or "").startswith("GEOG"):
        return "lon" if role == "x" else "lat"
    return role


def coordinate_names(array: Any) -> list[Any]:
    """The coordinates that place the field: x before y, and without times or bands beside them."""
    long = [name for name in array.dims if array.sizes[name] > 1]
    others = [name for name in array.coords if name not in array.dims and array.coords[name].ndim]
    labelled = [name for name in array.dims if name in array.coords]
    for names in (labelled, labelled + others, list(array.dims)):
        roles = {coordinate_role(array, name): name for name in names}
        for pair in (("x", "y"), ("lon", "lat")):
            if set(pair) <= set(roles):
                depth = [roles["z"]] if pair[0] == "x" and roles.get("z") in long else []
                return [roles[role] for role in pair] + depth
    spatial = [
        name for name in long if coordinate_role(array, name) != "time" and name != "band"
    ] or long
    rank = {"x": 0, "lon": 0, "y": 2, "lat": 2, "z": 3}
    return sorted(spatial, key=lambda name: rank.get(coordinate_role(array, name) or "", 1))


def field_dims(array: Any) -> list[Any]:
    used = {dim for name in coordinate_names(array) for dim in array[name].dims}
    return [dim for dim in array.dims if dim in used]


def stack_dims(array: Any) -> list[Any]:
    """The dimensions, such as time or band, along which the array holds several fields."""
    own = field_dims(array)
    return [dim for dim in array.dims if dim not in own and array.sizes[dim] > 1]


def choices(array: Any, dim: Any) -> str:
    """The slices along a dimension, numbered from 1, with their labels."""
    labels = array[dim].to_index().astype(str) if dim in array.coords else []
    if dim == "band" and "band_name" in array.coords:
        labels = array["band_name"].values
    shown = [
        f"{k} ({labels[k - 1]})" if len(labels) and labels[k - 1] not in ("", str(k)) else str(k)
        for k in range(1, array.sizes[dim] + 1)
    ]
    return ", ".join(shown if len(shown) <= 14 else [*shown[:6], "...", shown[-1]])


def decoded(array: Any) -> Any:
    """With any fill value and packing that its attributes still declare applied, lazily."""
    attrs = dict(array.attrs)
    if not set(attrs) & {*_GAPS, *_PACKING}:
        return array
    result = array.astype(float)
    for value in (one for key in _GAPS if key in attrs for one in np.atleast_1d(attrs.pop(key))):
        result = result.where(
            array != (array.dtype.type(value) if array.dtype.kind == "f" else value)
        )
    result = result * attrs.pop("scale_factor", 1) + attrs.pop("add_offset", 0)
    result.attrs, result.encoding = attrs, array.encoding
    return result


def like(template: Any, values: Any) -> Any:
    """`values` with the template's labels, but not its packing, which they might overflow."""
    result = template.copy(deep=False, data=values)
    stale = (*_PACKING, "dtype", "_Unsigned", "missing_value", "least_significant_digit")
    result.encoding = {key: value for key, value in template.encoding.items() if key not in stale}
    ranges = ("valid_range", "valid_min", "valid_max", "actual_range")
    result.attrs = {
        key: value
        for key, value in template.attrs.items()
        if key not in ranges and not key.startswith("STATISTICS_")
    }
    return result


class ArrayLabels(Placement):
    def __init__(self, array: Any, frame: Labels | None) -> None:
        if several := stack_dims(array):
            raise InputError(
                f"the data hold {array.sizes[several[0]]} fields along {several[0]!r}; choose one, "
                "by "
                f"--band, read(band=) or .isel(): {choices(array, several[0])}"
            )
        names = coordinate_names(array)
        if not 1 <= len(names) <= 3:
            raise InputError(f"a field has 1 to 3 axes, and these data have {dict(array.sizes)}")
        coordinates = []
        for name in names:
            variable = array[name].variable
            values = variable.set_dims(
                {dim: variable.sizes.get(dim, 1) for dim in array.dims}
            ).values
            if hasattr(values.flat[0], "calendar"):  # a model calendar's dates
                values = (values - values.flat[0]).astype("timedelta64[us]")
            units = variable.attrs.get("units")
            coordinates.append(
                Coordinate(
                    str(name), values, coordinate_role(array, name), _UNITS.get(units, units)
                )
            )
        super().__init__(array.shape, coordinates, crs_of(array), frame)
        self.has_coordinates = all(name in array.coords for name in names)
        self.name = None if array.name is None else str(array.name)
        self.units = array.attrs.get("units")
        self.template = like(array, np.broadcast_to(np.False_, array.shape))

    def wrap(self, array: Array) -> Any:
        values = self.from_sites(array)
        samples = values.ndim > len(self.shape)
        return like(
            self.template.expand_dims(sample=len(values)) if samples else self.template, values
        )


def array_field(array: Any, frame: Labels | None) -> Field:
    if not isinstance(array, require("xarray", "io").DataArray):
        names = ", ".join(map(str, getattr(array, "data_vars", [])))
        raise InputError(f"pass one variable as a DataArray, not a {type(array).__name__}: {names}")
    if not array.size:
        raise InputError(f"the array is empty: {dict(array.sizes)}")
    array = decoded(array)
    reserve(40 * array.size * (not stack_dims(array)), f"working on {array.size:,} values")
    return ArrayLabels(array, frame).field(real_array("values", array.values))
