"""Two labelled things in the same order."""

from typing import Any

import numpy as np

from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.inputs.field import library_of


def _numbers_rows(index: Any) -> bool:
    return bool(index.equals(require("pandas", "io").RangeIndex(len(index))))


def _rows(thing: Any, wanted: Any) -> Any:
    own = thing.index
    if own.nlevels > 1 and set(own.names) == set(wanted.names) and None not in own.names:
        own = own.reorder_levels(wanted.names)
    if own.equals(wanted):
        return thing
    if own.is_unique and own.nlevels == wanted.nlevels and wanted.isin(own).all():
        return thing.iloc[own.get_indexer(wanted)]
    # Rows that are only counted have no labels to match.
    counted = len(own) == len(wanted) and (_numbers_rows(own) or _numbers_rows(wanted))
    return thing if counted else None


def _positions(own: Any, wanted: Any) -> Any:
    """Of each wanted label among `own`, or -1. Numbers may differ by float32's rounding."""
    if own.equals(wanted):
        return np.arange(len(own))
    if not own.is_unique:
        return np.full(len(wanted), -1)
    if own.dtype.kind in "fiu" and wanted.dtype.kind in "fiu" and len(own) > 1:
        order = np.argsort(own)
        rising = own[order].astype(float)
        tolerance = 0.01 * np.diff(rising).min()
        found = rising.get_indexer(wanted.astype(float), "nearest", tolerance=tolerance)
        return np.where(found < 0, -1, order[found])
    return own.get_indexer(wanted)


def _cells(thing: Any, template: Any) -> Any:
    thing = thing.squeeze([d for d in thing.dims if d not in template.dims and thing.sizes[d] == 1])
    if not set(thing.dims) <= set(template.dims):
        return None
    for dim in thing.dims:
        if dim in thing.indexes and dim in template.indexes:
            if ((found := _positions(thing.indexes[dim], template.indexes[dim])) < 0).any():
                return None
            thing = thing.isel({dim: found})
        elif thing.sizes[dim] != template.sizes[dim]:
            return None
    beside = [
        name for name in thing.coords if name in template.coords and name not in thing.indexes
    ]
    if not all(
        thing[n].variable.broadcast_equals(template[n].variable) for n in beside if thing[n].ndim
    ):
        return None
    return thing.variable.set_dims(dict(template.sizes))


def matched(thing: Any, template: Any) -> Any:
    """`thing` in the order of `template`, if both are of one library and it has all the labels."""
    if library_of(thing) != library_of(template) or library_of(thing) is None:
        return None
    return (
        _rows(thing, template.index) if library_of(thing) == "pandas" else _cells(thing, template)
    )


def aligned(name: str, thing: Any, template: Any) -> Any:
    """The same, with unlabelled things as they are, and a refusal where labels disagree."""
    library = library_of(thing)
    if library is None or library != library_of(template):
        return thing
    if (
        library == "xarray"
        and not set(thing.dims) & set(template.dims)
        and not (thing.indexes and template.indexes)
    ):
        return thing  # xarray's own default names say nothing
    if (result := matched(thing, template)) is None:
        raise InputError(
            f"{name} lacks some of the labels of the values, so they cannot be matched"
        )
    return result
