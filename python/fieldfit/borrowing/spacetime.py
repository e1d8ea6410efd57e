"""Patterns that move or fade: one Matérn field in space and time, with a range for each."""

import dataclasses
import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.estimate import Estimate
from fieldfit.borrowing.layer import LayerKriging
from fieldfit.borrowing.parameters import Extent
from fieldfit.borrowing.quick_fit import completed
from fieldfit.errors import InputError
from fieldfit.estimators.motion import Motion, motion_of
from fieldfit.inputs.field import Labels
from fieldfit.models import Model
from fieldfit.prediction.local import LocalVariance
from fieldfit.sites import Grid, Points, Sites
from fieldfit.sites.points import regular_axis

_FITTED_VALUES = 8000  # five parameters are then known to a tenth
_FITTED_LAYERS = 12
_UNEVEN = 0.03, 0.4  # of a step, on average and at most: too little to matter in a validation
_EMPTIEST = 3  # slices of a lattice in time for each layer; beyond that, points are the quicker


def is_possible(cube: Cube) -> bool:
    on_sphere = isinstance(cube.sites, Points) and cube.sites.on_sphere
    if cube.times is None or cube.sites.dimension != 2 or on_sphere:
        return False
    return all(np.count_nonzero(~cube.thin[one]) >= 3 for one in cube.series().values())


def motion(cube: Cube, layers: Indices) -> Motion:
    assert cube.times is not None
    if not isinstance(grid := cube.sites, Grid):
        return Motion()
    values = cube.values[layers, : grid.size].reshape(-1, *grid.shape)
    return motion_of(values, cube.times[layers], grid)


def passing_share(cube: Cube, layers: Indices) -> float:
    """Of a layer's pattern, the share that its neighbours in time have and other layers lack."""
    layers = layers[~cube.thin[layers]]
    seen = 1.0 * cube.observed[layers]
    values = np.nan_to_num(
        cube.values[layers] - np.nansum(cube.values[layers]) / max(seen.sum(), 1)
    )
    sums = values @ seen.T  # each over the sites that both layers of a pair have
    means = sums / np.maximum(seen @ seen.T, 1)
    squares, products = values**2 @ seen.T - means * sums, values @ values.T - means * sums.T
    spreads = np.sqrt(np.maximum(squares * squares.T, 0))
    near = np.trace(products, 1) / (np.trace(spreads, 1) + 1e-300)
    far = (
        np.triu(products, 5).sum() / (np.triu(spreads, 5).sum() + 1e-300) if len(layers) > 8 else 0
    )
    return float((near - far) / (1 - far + 1e-12))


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


def _evened(times: Array) -> Array:
    """On a lattice, if every step is nearly a multiple of the usual one.

    Composites of 8 or 16 days are like this, since they begin anew each year.
    """
    if len(times) < 2 or not (usual := float(np.median(steps := np.diff(times)))):
        return times
    counts = np.maximum(np.round(steps / usual), 1)
    changes = abs(steps / usual - counts)
    if changes.mean() > _UNEVEN[0] or changes.max() > _UNEVEN[1]:
        return times
    return np.asarray(times[0] + usual * np.cumsum([0, *counts]))


@dataclass(frozen=True, eq=False)
class Volume:
    """The layers of one series as the one layer of a cube in three dimensions."""

    kriging: LayerKriging
    places: Indices
    """In its support, of each layer's."""
    start: float
    """Its first time, which tells a run of a long record from the others."""

    @classmethod
    def of(cls, cube: Cube, layers: Indices, base: Array | None, template: Model) -> "Volume":
        """Of the values less a `base`. Without one, the volume has the layers' trend."""
        assert cube.times is not None
        times, sites, places, size = cube.times[layers], [], [], 0
        if cube.parameters.is_fold and isinstance(cube.sites, Grid):
            times = _evened(times)
        for own, _ in cube.parts():
            extruded, where = _extruded(own, times)
            sites.append(extruded)
            places.append(where + size)
            size += extruded.size
        index = np.hstack(places)

        def spread(array: Array | Mask, blank: float) -> Any:
            result = np.full((1, size), blank, array.dtype)
            result[0, index] = array
            return result

        values, regressors = cube.values[layers], None
        if base is not None:
            values = values - base[layers]
        elif cube.regressors:
            rows = np.stack([cube.regressors[k] for k in layers], axis=1)
            regressors = [np.vstack([spread(row, np.nan) for row in rows])]
        flat = dataclasses.replace(
            cube,
            sites=sites[0],
            labels=Labels(),
            targets=sites[1] if cube.targets else None,
            values=spread(values, np.nan),
            wanted=spread(cube.wanted[layers], False),
            quantities=np.zeros(1, np.intp),
            thin=np.zeros(1, bool),
            scant=np.zeros(1, bool),
            times=None,
            noise=None if cube.noise is None else spread(cube.noise[layers], 0),
            regressors=regressors,
            holed=None,
        )
        return cls(LayerKriging(flat, 0, template), index, float(cube.times[layers[0]]))

    @property
    def wanted(self) -> Mask:
        return np.asarray(self.kriging.cube.wanted[0] & self.kriging.gaps)

    @property
    def values(self) -> Array:
        return np.asarray(self.kriging.cube.values[0])

    def by_layer(self, at_gaps: Array, elsewhere: float) -> Array:
        """From rows where it is wanted."""
        whole = np.full((*at_gaps.shape[:-1], len(self.values)), elsewhere)
        whole[..., self.wanted] = at_gaps
        return whole[..., self.places]


def fit_shape(
    cube: Cube, layers: Indices, base: Array | None, template: Model, like: Model | None
) -> Model:
    """On a part of the series, since a few thousand values tell its shape."""
    fewest, room = _FITTED_LAYERS, _FITTED_VALUES
    if template.velocity is None:  # a pattern must not leave the crop from one layer to the next
        template, fewest, room = (
            template.replace(velocity=motion(cube, layers).velocity),
            4,
            2 * room,
        )
    counts = cube.observed[layers].sum(axis=1)
    counts = np.convolve(counts, np.ones(min(fewest, len(layers))), "valid")
    length = max(fewest, room // cube.sites.size)
    start = max(0, min(int(counts.argmax()), len(layers) - length))
    some = layers[start : start + length]
    if base is not None:
        cube = dataclasses.replace(cube, values=cube.values - base, regressors=None)
    part = cube.cropped(some, room // len(some))
    if not part.observed.any():
        raise InputError("a series of layers has no data")
    volume = Volume.of(part, np.arange(len(part)), None, template)
    return volume.kriging.fit(volume.values, template, completed(template, like) if like else None)


def _draw(
    parts: list[tuple[Indices, Volume, Model]],
    shape: tuple[int, ...],
    count: int,
    rng: np.random.Generator,
) -> Array:
    errors = np.zeros((count, *shape))
    for layers, volume, model in parts:
        kriging = volume.kriging
        drawn = kriging.standard_errors(
            model, kriging.cube.simulate(model, count, rng), volume.wanted
        )
        errors[:, layers] = volume.by_layer(drawn, 0.0)
    return errors


def _model_and_trend(
    volume: Volume, step: Hashable, template: Model, shape: Model
) -> tuple[Model, Array] | None:
    """The shape gets the scale that suits these layers, unless a named method estimated that."""
    kriging = volume.kriging

    def scaled(values: Array) -> Model:
        return kriging.scaled(values, template, shape) if kriging.cube.method == "auto" else shape

    parameters = kriging.cube.parameters
    own = functools.partial(
        parameters.remembered, (step, shape, volume.start), lambda: scaled(volume.values)
    )
    model = parameters.get(step, lambda: own() if kriging.n else None)
    return kriging.planned(step, model, volume.values, scaled) if model else None


def spacetime_estimate(
    cube: Cube,
    name: str,
    base: Array | None,
    template: Model,
    shapes: dict[int, Model],
    variance: bool,
    local: bool,
    known: Array | None = None,
) -> Estimate:
    """Of the values less any `base`, which is NaN in layers that take no part.

    `shapes` are by quantity. `known` is the mean, if that was found before.
    """
    mean, variances = cube.values.copy() if known is None else known, np.zeros(cube.values.shape)
    factors = np.ones(mean.shape) if local else None
    models, parts = dict[int, Model](), []
    for quantity, layers in cube.series().items():
        if base is not None:
            layers = layers[~np.isnan(base[layers]).all(axis=1)]
        if not len(layers):
            continue
        volume, shape = Volume.of(cube, layers, base, template), shapes[quantity]
        if template.velocity is None and cube.parameters.extent is Extent.WHOLE:
            own = motion(cube, layers)  # the wind may have changed since the choice
            shape = shape.replace(velocity=own.velocity) if own.mismatch < 1 else shape
        if not (found := _model_and_trend(volume, (name, quantity), template, shape)):
            continue
        (model, trend), kriging = found, volume.kriging
        residual, gaps = volume.values - trend, volume.wanted
        if known is None:
            kriged = trend[gaps] + kriging.krige(model, residual[None], gaps, 1e-3)[0]
            filled = volume.by_layer(kriged, np.nan) + (0 if base is None else base[layers])
            mean[layers] = np.where(cube.wanted[layers], filled, mean[layers])
        if variance:
            variances[layers] = volume.by_layer(
                kriging.variance(model, gaps), model.known("nugget")
            )
        if factors is not None and kriging.n:
            stretch, seen = model.known("stretch"), kriging.observed
            places, squares = kriging.cube.places(stretch), kriging.squares(model, residual)
            spacing = kriging.data.design.squeezed(stretch).spacing
            roughness = LocalVariance(places, squares[seen], spacing, sites=np.flatnonzero(seen))
            factors[layers] = kriging.cube.everywhere(roughness, stretch)[volume.places]
        models |= dict.fromkeys(layers.tolist(), model)
        parts.append((layers, volume, model))
    errors = functools.partial(_draw, parts, mean.shape)
    return Estimate(mean, variances if variance else None, models, errors, factors)
