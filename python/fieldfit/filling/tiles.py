"""A mosaic larger than memory, filled in overlapping tiles under one model."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fieldfit._support.checks import Array, one_of, real_array, whole
from fieldfit._support.progress import steps
from fieldfit._support.threads import running
from fieldfit.errors import InputError
from fieldfit.filling.field import FieldFill
from fieldfit.filling.filled import Filled
from fieldfit.filling.gaps import distance_to_data
from fieldfit.fitting.fits import fit
from fieldfit.inputs.field import library_of
from fieldfit.models import Model
from fieldfit.models.families import check_model
from fieldfit.models.treatment import PLAIN
from fieldfit.prediction.laws import Law
from fieldfit.prediction.targets import Targets
from fieldfit.sites import Design, Grid

Window: TypeAlias = tuple[slice, ...]
_TREND_CELLS = 250_000  # a trend's error depends on the domain, hardly on how densely it is seen
# These overlaps keep a tiled fill within 5% of a standard deviation of the whole scene's.
_SCREENING_CELLS, _CELLS_PER_NU = 12, 4  # how far exact data screen off those behind them
_SMOOTHING_LENGTHS = 8  # over each, the weights of noisy data fall by a constant factor
_GAP_DEPTHS = 5  # a cell in a gap depends on the rim for so many times its distance from it


@dataclass(frozen=True)
class _Mosaic:
    values: Any
    grid: Grid
    tile: int

    def tiles(self) -> Iterator[Window]:
        for corner in itertools.product(*(range(0, size, self.tile) for size in self.grid.shape)):
            yield tuple(
                slice(a, min(a + self.tile, size))
                for a, size in zip(corner, self.grid.shape, strict=True)
            )

    def read(self, window: Window) -> tuple[Array, Grid]:
        part = self.values[window]
        values = real_array("values", part.compute() if hasattr(part, "compute") else part)
        return values, self.grid.part(window)

    def around(self, core: Window, distance: Array) -> tuple[Window, Window]:
        """The window that reaches `distance` beyond `core`, by axis, and `core` within it."""
        margins = [math.ceil(cells) for cells in distance / self.grid.spacing]
        window = tuple(
            slice(max(0, cut.start - margin), min(size, cut.stop + margin))
            for cut, margin, size in zip(core, margins, self.grid.shape, strict=True)
        )
        return window, tuple(
            slice(c.start - w.start, c.stop - w.start) for c, w in zip(core, window, strict=True)
        )

    def thinned(self) -> tuple[Array, Grid, Window]:
        """Every few cells along each axis, and the tile that holds the most data."""
        stride = math.ceil((self.grid.size / _TREND_CELLS) ** (1 / self.grid.dimension))
        grid = self.grid.part((slice(None, None, stride),) * self.grid.dimension)
        sample, counts = np.empty(grid.shape), []
        for core in self.tiles():
            values = self.read(core)[0]
            places = tuple(slice(-(-cut.start // stride), -(-cut.stop // stride)) for cut in core)
            sample[places] = values[tuple(slice(-cut.start % stride, None, stride) for cut in core)]
            counts.append((np.count_nonzero(~np.isnan(values)), core))
        return sample, grid, max(counts, key=lambda entry: entry[0])[1]


def _reaches(model: Model, grid: Grid) -> tuple[float, float]:
    """How far kriging weights reach into data with no gaps, and how far the correlation does.

    Weights fall by a constant factor over the distance within which the field varies as much as
    the mean of the noise.
    """
    spacing = grid.spacing / model.axis_factors(grid.dimension)
    step = max(spacing) * model.known("ratio")
    distances = step * np.geomspace(1, 1e6, 400)
    correlation = model.correlation(distances)
    cells = distances**grid.dimension / math.prod(spacing) / model.known("ratio")
    resolved = model.known("variance") * (1 - correlation) * cells >= model.known("nugget")
    smoothing = distances[np.argmax(resolved | (correlation < 0.3))]
    screening = (_SCREENING_CELLS + _CELLS_PER_NU * model.smoothness) * step
    return (
        screening + _SMOOTHING_LENGTHS * smoothing,
        distances[np.argmax(correlation < 1e-3)] or step,
    )


def _fill_tile(
    mosaic: _Mosaic, core: Window, model: Model, coefficients: Array, std: bool
) -> tuple[Array, Array | None]:
    base, farthest = _reaches(model, mosaic.grid)
    overlap, treatment = base, model.treatment
    while True:  # a tile in a gap needs the gap's rim, for several times its depth in it
        window, inside = mosaic.around(core, overlap * model.axis_factors(len(core)))
        values, grid = mosaic.read(window)
        seen = Design(grid, ~np.isnan(values))
        depth = (
            float(distance_to_data(seen, grid, model.known("stretch"))[inside].max())
            if seen.n
            else overlap
        )
        needed = min(base + _GAP_DEPTHS * depth * model.known("ratio"), base + farthest)
        if overlap >= needed or values.shape == mosaic.grid.shape:
            break
        overlap = min(needed, 2 * overlap)
    trend = np.zeros(grid.shape) + coefficients[:1].sum()
    for slope, axis in zip(coefficients[1:], np.ix_(*grid.axes), strict=False):
        trend += slope * axis
    if not seen.n:
        prior = math.sqrt(model.known("variance") + model.known("nugget"))
        return Law(
            trend[inside], np.full_like(trend[inside], prior * treatment.spread), treatment
        ).moments()
    wanted = np.zeros(grid.shape, bool)
    wanted[inside] = True
    if treatment.suited_to(values) != treatment:
        raise InputError("a tile holds zeros, and the model's logarithm has no shift for them")
    gaussian = model.treated(treatment.replace(power=None, shift=0.0, bounds=(None, None)))
    own = fit(
        treatment.forward(values) - trend, gaussian, sites=grid, trend="zero", outliers="ignore"
    )
    gaps = Targets(own.observations.field, where=wanted)
    law = own.law(gaps, std or not treatment.is_gaussian, True)
    filled = FieldFill.of(Law(law.centre + trend, law.spread, treatment), values, std, gaps)
    return filled.mean[inside], None if filled.std is None else filled.std[inside]


def _no_view(function: Callable[[Law], Array]) -> Any:
    raise InputError("a tiled fill keeps only its means and standard deviations")


def fill_tiled(
    values: Any,
    model: Model,
    *,
    sites: Grid | None = None,
    tile: int = 512,
    trend: str = "constant",
    out: Any = None,
    std_out: Any = None,
    std: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> Filled:
    """Fill a mosaic in tiles, holding only one tile and its overlap in memory at a time.

    The overlap of each tile follows from the model and from the depth of the gaps in it. The trend
    is fitted once, to a thinned copy of the whole, and its own error is left out of `.std`.

    Parameters
    ----------
    values
        Anything that slices like an array: a memory map, a Zarr, HDF5, NetCDF or Dask array. For
        a DataArray pass `.data` and its `sites`.
    model
        What it leaves free is estimated on the tile with the most data.
    tile
        Cells along each side, without the overlap.
    out, std_out
        Arrays to write to, likewise on disk. By default new ones in memory.
    """
    if library_of(values) in ("xarray", "pandas") or not hasattr(values, "shape"):
        raise InputError(f"fill_tiled takes an array and its sites=, not a {type(values).__name__}")
    grid = sites or Grid(values.shape)
    for name, array in (("values", values), ("out", out), ("std_out", std_out)):
        if not isinstance(grid, Grid) or (array is not None and tuple(array.shape) != grid.shape):
            raise InputError(f"{name} must have the shape of a Grid, and the sites are {grid}")
    for array in (out, std_out):
        if array is not None and (array is values or np.dtype(array.dtype).kind != "f"):
            raise InputError(
                "out and std_out must hold floats, and not be the input: later tiles read it"
            )
    model, mosaic = (
        check_model(model, grid),
        _Mosaic(values, grid, whole("tile", tile, 8)),
    )
    one_of("trend", trend, ("zero", "constant", "linear"))
    with running(threads, progress):
        sample, coarse, fullest = mosaic.thinned()
        if model.free:
            part, part_grid = mosaic.read(fullest)
            model = fit(part, model, sites=part_grid, trend=trend).model
        overall = fit(sample, model, sites=coarse, trend=trend, outliers="ignore")
        out = np.empty(grid.shape) if out is None else out
        std_out = np.empty(grid.shape) if std_out is None and std else std_out
        cores = list(mosaic.tiles())
        with steps("Tiles", len(cores)) as advance:
            for core in cores:
                out[core], deviation = _fill_tile(
                    mosaic, core, overall.model, overall.coefficients, std_out is not None
                )
                if std_out is not None:
                    std_out[core] = deviation
                advance()
    return Filled(out, std_out, overall, view=None if model.treatment == PLAIN else _no_view)
