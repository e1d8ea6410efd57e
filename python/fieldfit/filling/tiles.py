"""`fill_tiled`: from one array on disk to another."""

import dataclasses
import functools
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, whole
from fieldfit._support.threads import running
from fieldfit.errors import InputError
from fieldfit.filling.account import accounted
from fieldfit.filling.aliases import refuse_overlaps
from fieldfit.filling.averages import Pieces
from fieldfit.filling.filled import Filled
from fieldfit.filling.job import Job, checked_options, looked_up
from fieldfit.filling.options import FillOptions
from fieldfit.filling.orientation import Orientation
from fieldfit.filling.pieces import Refilled
from fieldfit.filling.plan import check_unchanged
from fieldfit.filling.results import Results
from fieldfit.filling.run import Key, Product, Run, warn_of_failures
from fieldfit.filling.runner import Runner
from fieldfit.filling.store import Joined, Store, keeping
from fieldfit.filling.tiling import Box, Tiling, within
from fieldfit.filling.windows import BareRaster, check_for_tiles
from fieldfit.fitting.reuse import taking_the_models_trend
from fieldfit.inputs.cubes.arrays import ArrayStack
from fieldfit.inputs.cubes.packing import like
from fieldfit.inputs.field import library_of
from fieldfit.inputs.matching import content
from fieldfit.models import Model
from fieldfit.prediction.distributions import Distribution, Quantile
from fieldfit.sites import Grid

_LARGEST_WINDOW = 2**24  # cells


def _abutting(shape: tuple[int, ...], side: int) -> Tiling:
    """Windows grow as far as memory allows, so that the tiles agree without fading."""
    edges = tuple((*range(0, size, side), size) for size in shape)
    widest = round(_LARGEST_WINDOW ** (1 / len(shape)))
    return Tiling(edges, 0, max((widest - side) // 2, side // 2))


def _job(
    values: Any,
    model: Model | None,
    sites: Grid | None,
    side: int,
    shared: bool,
    options: FillOptions,
) -> Job:
    may_borrow = options.asks_to_borrow(model, shared)

    def tiles(is_field: bool, shape: tuple[int, ...], _: int) -> Tiling:
        return (
            Tiling.of_side(shape, side) if may_borrow and not is_field else _abutting(shape, side)
        )

    is_labelled = library_of(values) == "xarray" and sites is None
    if not is_labelled and (library_of(values) or not hasattr(values, "shape")):
        raise InputError(
            "fill_tiled takes an array with its sites=, or a DataArray without them, not a "
            f"{type(values).__name__}{' and sites=' if sites else ''}"
        )
    source, options = looked_up(values if is_labelled else None, None, options)
    if source:
        cut = functools.partial(tiles, source.layers() is None)
        return Job.of(source, model, options, shared=shared, tiles=cut)
    grid = sites or Grid(values.shape)
    if not isinstance(grid, Grid) or tuple(values.shape) != grid.shape:
        raise InputError(f"values must have the shape of a Grid, and the sites are {grid}")
    check_for_tiles(values, options)
    return Job(BareRaster(values, grid), model, options, True, tiles=functools.partial(tiles, True))


class _Output:
    """An array that is laid out like the values, written layer by layer."""

    def __init__(self, array: Any, stack: Any) -> None:
        self.array, self._stack = array, stack

    def __setitem__(self, key: tuple[int, Box], values: Array) -> None:
        layer, stored = key
        index: tuple[Any, ...] = stored
        if isinstance(stack := self._stack, ArrayStack):
            places = stack.index(layer) | dict(zip(stack.dims, stored, strict=True))
            index = tuple(places[dim] for dim in stack.array.dims)
        self.array[index] = values


class _Layers:
    """The same, for an array with the layers along its first axis."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def __setitem__(self, key: tuple[int, Box], values: Array) -> None:
        self.array[key[0]][key[1]] = values


def _write(run: Run, parts: Iterable[tuple[Key, Any]], outputs: Sequence[Any]) -> None:
    """Tiles that abut go straight to their place. Those that fade wait on disk for the others."""
    field, tiling = run.job.reader.stack.field, run.tiling
    orientation = Orientation.of(field.labels, field.sites)
    boxes = [orientation.stored(core) for core in tiling.cores]
    if not tiling.feather:
        for (group, tile), array in parts:
            if stored := boxes[tile]:
                part = orientation.part(stored)
                own = part.from_grid(array[..., *within(part.box, tiling.cores[tile])])
                for output, layers in zip(outputs, own, strict=True):
                    for layer, values in zip(run.job.groups[group].filled, layers, strict=True):
                        output[layer, stored] = values
        return
    with tempfile.TemporaryDirectory(prefix="fieldfit-") as folder:
        store = Store(Path(folder))
        for key, array in parts:
            store.save(key, array)
        joined = Joined(store, run, len(outputs))
        for stored in filter(None, boxes):
            for layer in range(joined.shape[1]):
                own = joined[(slice(None), slice(layer, layer + 1), *stored)]
                for output, values in zip(outputs, own, strict=True):
                    output[layer, stored] = values[0]


class _Refilled(Results):
    """No tile is kept, so a quantile or a sample fills them all again, into memory."""

    def __init__(self, run: Run, fading: Tiling) -> None:
        super().__init__(run.job.reader.stack, False)
        self._run, self._fading, self.written = run, fading, dict[Product, Any]()
        self.is_gaussian = False

    def in_memory(self, count: int) -> Array:
        field = self.layout.field
        shape = Orientation.of(field.labels, field.sites).shape
        return np.empty((count, self._run.job.reader.count, *shape))

    def pieces(self) -> Pieces:
        return Refilled(dataclasses.replace(self._run, tiling=self._fading))

    def write(self, run: Run, parts: Iterable[tuple[Key, Array]], outputs: Sequence[Any]) -> None:
        options = run.job.settings.options
        with running(options.threads, options.progress):
            _write(run, parts, outputs)
            check_unchanged(run.job, run.plan, run.runner)

    def _product(self, product: Product) -> Any:
        if product in self.written:
            return self.written[product]
        if self.is_gaussian and isinstance(product, Quantile):
            return self.written["mean"] + product.z * self.written["std"]
        if self.is_gaussian and product is Distribution.local_variance:
            return 0 * self.written["mean"] + 1
        run, (array,) = self._run, self.in_memory(1)
        self.write(run, run.fills(keeping([product]), run.units), [_Layers(array)])
        return run.job.reader.stack.assemble(array)

    def _samples(self, count: int, rng: np.random.Generator) -> Any:
        run, array = dataclasses.replace(self._run, tiling=self._fading), self.in_memory(count)
        self.write(run, run.samples(count, rng), list(map(_Layers, array)))
        return run.job.reader.stack.assemble(array)


def _check_output(name: str, array: Any, values: Any) -> None:
    if hasattr(values, "data_vars"):
        raise InputError(f"{name}= is one array, and the values are several variables")
    if tuple(array.shape) != tuple(values.shape):
        raise InputError(f"{name} must have the shape {values.shape}, not {tuple(array.shape)}")
    if library_of(array) == library_of(values) == "xarray":
        shared = set(array.indexes) & set(values.indexes)
        if array.dims != values.dims or not all(
            array[k].variable.equals(values[k].variable) for k in shared
        ):
            raise InputError(
                f"{name} must have the values' dimensions and coordinates, in their order"
            )
    if np.dtype(array.dtype).kind != "f":
        raise InputError(f"{name} must hold floats, not {array.dtype}")


@accounted
@taking_the_models_trend
def fill_tiled(
    values: Any,
    model: Model | None,
    *,
    sites: Grid | None = None,
    tile: int = 512,
    trend: Any = "constant",
    out: Any = None,
    std_out: Any = None,
    std: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
    outliers: str = "warn",
    shared: bool = False,
    **options: Any,
) -> Filled:
    """Fill a raster in tiles, holding only one tile and its overlap in memory at a time.

    The overlap of each tile follows from the model and from the depth of the gaps in it. The trend
    is fitted once, for all the tiles, and its own error is left out of `.std`.

    Parameters
    ----------
    values
        Anything that slices like an array: a memory map, a Zarr, HDF5, NetCDF or Dask array. A
        DataArray or a Dataset is read by windows too, and may have layers.
    model
        What it leaves free is estimated, on a crop if the raster has over 250,000 cells. `None`
        chooses one there.
    sites
        The `Grid` of a bare array, with its axes in the array's order. By default of spacing 1.
    tile
        Cells along each side, without the overlap.
    trend
        As in `fit`, or `None` to choose it with the model.
    out, std_out
        Arrays to write to, likewise on disk, and laid out like the values. By default new ones in
        memory.
    shared
        As in `fill_stack`.
    std, threads, progress, outliers, **options
        As in `fill`, except for `at` and `by`.
    """
    values, side = content(values), whole("tile", tile, 8)
    if options.pop("by", None) is not None:
        raise InputError("by= names a column of a table, and a table is not filled in tiles")
    options |= {"std": std or std_out is not None, "trend": trend, "outliers": outliers}
    chosen = checked_options(
        model, FillOptions.named(threads=threads, progress=progress, **options)
    )
    with running(threads, progress):
        job = _job(values, model, sites, side, shared, chosen)
        given = {"mean": out, "std": std_out}
        for name, array in (("out", out), ("std_out", std_out)):
            if array is not None:
                _check_output(name, array, values)
        for name, thing in [("the input", values), *job.reader.sides]:
            refuse_overlaps({name: thing, "out": out, "std_out": std_out})
        run, stack = Run.planned(job, Runner(job)), job.reader.stack
    statuses = [one.status for one in run.plan.layers]
    warn_of_failures(dict(enumerate(statuses)), job.names)
    models = [one.estimates.model for one in run.plan.layers if one.estimates]
    fading = Tiling.of_side(run.tiling.shape, side)
    fading = dataclasses.replace(run.tiling, feather=fading.feather)
    # Each window has a local variance of its own, and only sorted coordinates make a tile one box.
    is_sorted = Orientation.of(stack.field.labels, stack.field.sites).is_sorted
    if any(one.treatment.local for one in models) or not is_sorted:
        run = dataclasses.replace(run, tiling=fading)
    results, outputs = _Refilled(run, fading), {}
    for product in ("mean", "std") if chosen.std else ("mean",):
        array = given[product]
        outputs[product] = (
            _Layers(results.in_memory(1)[0]) if array is None else _Output(array, stack)
        )
    results.write(run, run.fills(keeping(list(outputs)), run.units), list(outputs.values()))
    for product, output in outputs.items():
        array = output.array
        if isinstance(output, _Layers):
            array = stack.assemble(array)
        elif type(array) is np.ndarray and isinstance(stack, ArrayStack):
            array = like(stack.array, array)
        results.written[product] = array
    results.is_gaussian = not job.may_borrow and all(
        one.treatment.is_gaussian and not one.treatment.local for one in models
    )
    return results.filled(run, statuses, {})
