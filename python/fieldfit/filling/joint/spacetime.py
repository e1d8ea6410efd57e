"""Patterns that move or fade: one Matérn field in space and time, with a range for each."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.filling.joint.cube import Cube, Estimate
from fieldfit.filling.joint.sheet import Sheet, completed, quick_fit
from fieldfit.inputs.field import Labels
from fieldfit.models import Model
from fieldfit.prediction.local import LocalVariance
from fieldfit.sites import Grid, Points, Sites
from fieldfit.sites.points import regular_axis

_FITTED_VALUES = 8000  # five parameters are then known to a tenth
_FITTED_LAYERS = 12
_EMPTIEST = 3  # slices of a lattice in time for each layer; beyond that, points are the quicker


def is_possible(cube: Cube) -> bool:
    on_sphere = isinstance(cube.sites, Points) and cube.sites.on_sphere
    if cube.times is None or cube.sites.dimension != 2 or on_sphere:
        return False
    return all(len(np.unique(cube.times[one])) == len(one) >= 3 for one in cube.series())


def _extruded(sites: Sites, times: Array) -> tuple[Sites, Indices]:
    """The sites at every time, and the place of each among those, by time and site."""
    axis = regular_axis(times, 1e-6 * float(np.ptp(times)) / len(times))
    if isinstance(sites, Grid) and axis and axis[2].max() < _EMPTIEST * len(times):
        origin, step, slices = axis
        depth = int(slices.max()) + 1
        grid = Grid((*sites.shape, depth), (*sites.spacing, step), (*sites.origin, origin))
        return grid, np.arange(sites.size) * depth + slices[:, None]
    coords = np.column_stack([np.tile(sites.coords, (len(times), 1)), np.repeat(times, sites.size)])
    return Points(coords), np.arange(len(coords)).reshape(len(times), -1)


@dataclass(frozen=True, eq=False)
class Volume:
    """The layers of one series as the one layer of a cube in three dimensions."""

    sheet: Sheet
    places: Indices
    """In its support, of each layer's."""

    @classmethod
    def of(cls, cube: Cube, layers: Indices, anomalies: Array) -> "Volume":
        assert cube.times is not None
        sites, places, size = [], [], 0
        for own, _ in cube.parts():
            extruded, where = _extruded(own, cube.times[layers])
            sites.append(extruded)
            places.append(where + size)
            size += extruded.size
        index = np.hstack(places)

        def spread(array: Array | Mask, blank: float) -> Any:
            result = np.full((1, size), blank, array.dtype)
            result[0, index] = array
            return result

        noise = None if cube.noise is None else spread(cube.noise[layers], 0)
        values, wanted = spread(anomalies, np.nan), spread(cube.wanted[layers], False)
        flat = Cube(
            sites[0],
            Labels(),
            sites[1] if cube.targets else None,
            values,
            wanted,
            np.zeros(1, np.intp),
            None,
            noise,
        )
        return cls(Sheet(flat, 0, "constant"), index)

    @property
    def values(self) -> Array:
        return np.asarray(self.sheet.cube.values[0])

    def by_layer(self, at_gaps: Array, elsewhere: float) -> Array:
        """From rows at its gaps."""
        whole = np.full((*at_gaps.shape[:-1], len(self.values)), elsewhere)
        whole[..., self.sheet.gaps] = at_gaps
        return whole[..., self.places]


def fit_shape(
    cube: Cube, layers: Indices, base: Array, template: Model, like: Model | None
) -> Model:
    """On a part of the series, since a few thousand values tell its shape."""
    counts = np.convolve(
        cube.observed[layers].sum(axis=1), np.ones(min(_FITTED_LAYERS, len(layers))), "valid"
    )
    length = max(_FITTED_LAYERS, _FITTED_VALUES // cube.sites.size)
    start = max(0, min(int(counts.argmax()), len(layers) - length))
    some = layers[start : start + length]
    anomalies = dataclasses.replace(cube, values=cube.values - base)
    part = anomalies.cropped(some, _FITTED_VALUES // len(some))
    sheet = Volume.of(part, np.arange(len(part)), part.values).sheet
    near = completed(template, like) if like else None
    return quick_fit(sheet.data, template, sheet.solver, near)


def _draw(
    parts: list[tuple[Indices, Volume, Model]],
    shape: tuple[int, ...],
    count: int,
    rng: np.random.Generator,
) -> Array:
    errors = np.zeros((count, *shape))
    for layers, volume, model in parts:
        sheet = volume.sheet
        drawn = sheet.standard_errors(model, sheet.cube.simulate(model, count, rng), sheet.gaps)
        errors[:, layers] = volume.by_layer(drawn, 0.0)
    return errors


def spacetime_estimate(
    cube: Cube,
    base: Array,
    template: Model,
    shapes: dict[int, Model],
    variance: bool,
    local: bool,
    known: Array | None = None,
) -> Estimate:
    """Of the values less `base`, which is NaN in layers that take no part.

    `shapes` are by group. Each gets the scale that suits these layers. `known` is the mean, if that
    was found before.
    """
    mean, variances = cube.values.copy() if known is None else known, np.zeros(cube.values.shape)
    factors = np.ones(mean.shape) if local else None
    models, parts = dict[int, Model](), []
    for layers in cube.series():
        layers = layers[~np.isnan(base[layers][:, cube.needed]).any(axis=1)]
        if not cube.observed[layers].any():
            continue
        volume = Volume.of(cube, layers, (cube.values - base)[layers])
        sheet, shape = volume.sheet, shapes[int(cube.groups[layers[0]])]
        model = sheet.scaled(volume.values, template, shape)
        if known is None:
            kriged = volume.by_layer(
                sheet.krige(model, volume.values[None], sheet.gaps, 1e-3)[0], np.nan
            )
            mean[layers] = np.where(cube.wanted[layers], base[layers] + kriged, mean[layers])
        if variance:
            variances[layers] = volume.by_layer(
                sheet.variance(model, sheet.gaps), model.known("nugget")
            )
        if factors is not None:
            places, stretch = sheet.cube.places(model.known("stretch")), model.known("stretch")
            squares = sheet.squares(model, volume.values)[sheet.observed]
            found = LocalVariance(
                places[sheet.observed], squares, sheet.data.design.squeezed(stretch).spacing
            )
            factors[layers] = found.at(places)[volume.places]
        models |= dict.fromkeys(layers.tolist(), model)
        parts.append((layers, volume, model))
    return Estimate(
        mean,
        variances if variance else None,
        models,
        functools.partial(_draw, parts, mean.shape),
        factors,
    )
