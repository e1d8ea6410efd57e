"""What a plan is made from: the whole layers, or else a crop and a thinned copy of them."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit._support.checks import Array
from fieldfit.errors import InputError
from fieldfit.filling.job import Settings
from fieldfit.filling.layer import Layer
from fieldfit.filling.outages import Beyond
from fieldfit.filling.reader import Reading
from fieldfit.filling.survey import Survey
from fieldfit.filling.tiling import Box
from fieldfit.selection.crops import merit
from fieldfit.sites import Grid

_LEAST_VARIANCE = 0.05  # of a regressor in a sample, as a share of that in the whole


def stride_of(grid: Grid, cells: int) -> int:
    """That thins a grid to at most so many cells. In a series it shares no factor with a cycle."""
    stride = math.ceil(math.pow(grid.size / cells, 1 / grid.dimension))
    if grid.dimension == 1 and stride > 1:
        stride = max(stride, 11)
        while math.gcd(stride, 2 * 3 * 5 * 7 * 73) > 1:  # of hours, days, weeks and years
            stride += 1
    return stride


def moments_of(rows: Array) -> Array:
    rows = np.vstack([np.ones(rows.shape[1]), rows])
    return rows @ rows.T


def represents(part: Array, whole: Array) -> bool:
    """By their moments: whether every mixture of some regressors varies in the part too."""
    own, wanted = (
        k[1:, 1:] / max(k[0, 0], 1) - np.outer(k[0, 1:], k[0, 1:]) / max(k[0, 0], 1) ** 2
        for k in (part, whole)
    )
    size = (
        np.sqrt(np.maximum(wanted.diagonal(), 1e-9 * whole.diagonal()[1:] / whole[0, 0])) + 1e-300
    )
    values, vectors = np.linalg.eigh(wanted / np.outer(size, size))
    unit = vectors[:, values > 1e-3] / np.sqrt(values[values > 1e-3]) / size[:, None]
    return bool((np.linalg.eigvalsh(unit.T @ own @ unit) > _LEAST_VARIANCE).all())


def too_local() -> InputError:
    return InputError(
        "a covariate varies in too few cells for its effect to be estimated in tiles; leave it out "
        "of trend=, or fill the raster whole"
    )


@dataclass(frozen=True, eq=False)
class Sample:
    """Of some layers, over some blocks."""

    crop: list[Layer]
    """The block with the highest merit. It gives the covariance between neighbouring cells."""
    rank: tuple[float, ...] = ()
    thinned_parts: list[tuple[Box, list[Layer]]] = dataclasses.field(default_factory=list)
    """Each block's, with its place in the thinned copy. There are none if the crop is whole."""
    stride: int = 1
    moments: Array | None = None
    """Of any covariates, over all observed cells: the sums of products with 1 and each other."""

    def merged(self, other: "Sample") -> "Sample":
        parts = self.thinned_parts + other.thinned_parts
        moments = [one.moments for one in (self, other) if one.moments is not None]
        best = max(self, other, key=lambda one: one.rank)
        return dataclasses.replace(
            best, thinned_parts=parts, moments=np.sum(moments, 0) if moments else None
        )

    def thinned(self, whole: Grid) -> list[Layer]:
        """Every few cells of each layer. They give its trend and the range of its values."""
        if not self.thinned_parts:
            return self.crop
        grid, layers = whole.part((slice(None, None, self.stride),) * whole.dimension), []
        for place, first in enumerate(self.thinned_parts[0][1]):
            arrays: dict[str, Any] = {
                name: np.empty(one.shape[: -grid.dimension] + grid.shape, one.dtype)
                for name, one in first.arrays.items()
            }
            for box, parts in self.thinned_parts:
                for name, part in parts[place].arrays.items():
                    arrays[name][..., *box] = part
            layers.append(first.with_arrays(grid, arrays))
        return layers


def _merit(layer: Layer, settings: Settings) -> float:
    """A choice of model needs gaps to copy, and a fit only data. Constant values tell nothing."""
    values = layer.values[layer.seen]
    found = merit(layer.seen, layer.gaps.design.mask) if settings.model is None else len(values)
    return found if len(values) and values.min() < values.max() else 1e-12 * found


def sample_block(
    readings: Sequence[Reading],
    surveys: Sequence[Survey],
    settings: Settings,
    stride: int,
    far: Beyond | None,
) -> Sample:
    box = readings[0].box
    if far := far and far.on(box):
        readings, surveys = [*readings, *far.readings], [*surveys, *far.surveys]
    layers = [one.screened(own, settings) for one, own in zip(surveys, readings, strict=True)]
    places = tuple(slice(-(-cut.start // stride), -(-cut.stop // stride)) for cut in box)
    kept, parts = tuple(slice(-cut.start % stride, None, stride) for cut in box), []
    if all(cut.stop > cut.start for cut in places):
        parts.append((places, [one.cut(kept) for one in layers]))
    # A tie goes to the block that lies first, so the order of merging does not matter.
    rank = sum(_merit(one, settings) for one in layers), *(-cut.start for cut in box)
    moments = [moments_of(k.covariates[:, k.seen]) for k in layers if k.covariates is not None]
    return Sample(layers, rank, parts, stride, np.sum(moments, 0) if moments else None)


def loaded(
    sample: Sample | Sequence[Reading], surveys: Sequence[Survey], settings: Settings
) -> Sample:
    """Layers of one block are their own sample, and are read only by the task that needs them."""
    if isinstance(sample, Sample):
        return sample
    return Sample([one.screened(own, settings) for one, own in zip(surveys, sample, strict=True)])
