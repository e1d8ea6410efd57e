"""Values with their sites, whatever type they came in."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, real_array
from fieldfit._support.memory import reserve
from fieldfit.errors import InputError
from fieldfit.sites import Grid, Sites, check_sites


class Labels:
    """The map between a user's type and plain arrays on the sites. This one is for bare arrays."""

    name: str | None = None
    units: str | None = None
    length_units: str | None = None
    has_coordinates: bool = True
    raster_shape: tuple[int, ...] | None = None
    """Where the sites are points that came as a raster, such as a global one, its shape."""

    def wrap(self, array: Array) -> Any:
        """An array on the sites, after any leading axis of samples, as the user's type."""
        return array

    def unwrap(self, name: str, values: Any) -> Array:
        """Something laid out like the user's values, such as a mask, as an array on the sites."""
        return real_array(name, values)

    def locate(self, at: Any) -> "tuple[Sites, Labels]":
        """Targets as sites in the same frame as the data, with the labels for results there."""
        if is_labelled(at):
            target = as_field(at, None, self)
            return target.sites, target.labels
        return check_sites(at, "at"), Labels()


@dataclass(frozen=True, eq=False)
class Field:
    """`values` has the shape of `sites`, with NaN in the gaps."""

    values: Array
    sites: Sites
    labels: Labels = field(default_factory=Labels)

    def per_site(self, name: str, values: Any) -> Array:
        """One number, or something laid out like the user's values, as an array on the sites."""
        array = (
            real_array(name, values) if np.isscalar(values) else self.labels.unwrap(name, values)
        )
        if array.ndim and array.shape != self.values.shape:
            raise InputError(f"{name} has shape {array.shape}, and the values {self.values.shape}")
        return np.broadcast_to(array, self.values.shape)


def library_of(values: Any) -> str:
    return type(values).__module__.partition(".")[0]


def is_labelled(values: Any) -> bool:
    return library_of(values) in ("xarray", "pandas") or hasattr(values, "__fieldfit_field__")


def _labelled_field(values: Any, frame: Labels | None) -> Field:
    from fieldfit.inputs.columns import pandas_field
    from fieldfit.inputs.dataarray import array_field

    if hasattr(values, "__fieldfit_field__"):
        result: Field = values.__fieldfit_field__(frame)
        return result
    return (array_field if library_of(values) == "xarray" else pandas_field)(values, frame)


def as_field(values: Any, sites: Any = None, frame: Labels | None = None) -> Field:
    """The one way in for values. With `frame`, coordinates are converted as they were there."""
    if isinstance(values, Field):
        return values
    if sites is None and is_labelled(values):
        return _labelled_field(values, frame)
    if hasattr(values, "__fieldfit_field__"):
        raise InputError("data from read() carry their own sites; leave out sites=")
    if isinstance(values, str) or hasattr(values, "__fspath__"):
        raise InputError(
            f"values must be real numbers, not the text {str(values)[:60]!r}; for a file, pass "
            "read(path)"
        )
    size = getattr(values, "size", 0)
    reserve(40 * size, f"working on {size:,} values")
    array = real_array("values", values)
    if not array.size or not array.ndim:
        raise InputError(f"values must be an array with data, and this has shape {array.shape}")
    sites = Grid(array.shape) if sites is None else check_sites(sites)
    if array.shape != sites.shape:
        raise InputError(f"the values have shape {array.shape}, and the sites {sites.shape}")
    return Field(array, sites)
