"""Dates with no data, or with few, from the fills of the dates around them.

What the covariates leave of each layer is split into its level and its pattern. Each is kriged in
time, and any values of the date itself then correct both.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from fieldfit._support.algebra import symmetric_root
from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.estimate import Estimate
from fieldfit.borrowing.groups import FEWEST_TO_FIT
from fieldfit.borrowing.in_time import Interpolation, InTime
from fieldfit.borrowing.layer import LayerKriging
from fieldfit.errors import FieldfitError, InputError
from fieldfit.models import Matern, Model
from fieldfit.sites import Design

_MOST_SITES = 5000
_INDEPENDENT_SITES = 30  # about as many as a scene's smooth changes amount to
_USUAL = 4  # dates, for which the scene's mean change counts beside a site's own


@dataclass(frozen=True, eq=False)
class _Bridge:
    """What is estimated for one quantity."""

    layers: Indices
    sources: Indices
    slopes: Array
    levels: Array
    """Of the sources."""
    level: Interpolation
    pattern: Interpolation
    model: Model
    """Of a pattern's change, in space, in units of its mean square, which the sill may exceed."""


def _bare(cube: Cube) -> Cube:
    return dataclasses.replace(cube, has_level=False, regressors=None)


def _model_of_change(cube: Cube, layer: int, change: Array, template: Model) -> Model:
    free = template.replace(variance=None, nugget=None if template.nugget != 0 else 0)
    known = cube.observed[layer] & ~np.isnan(change)
    own = dataclasses.replace(
        _bare(cube.taken(np.array([layer]))), values=np.where(known, change, np.nan)[None]
    )
    try:
        if np.count_nonzero(known) <= FEWEST_TO_FIT:
            raise InputError("too few values")
        model = LayerKriging(own, 0, free).fit(change, free, None)
    except (FieldfitError, np.linalg.LinAlgError):  # as where nothing changes
        return Matern(0.5, 0.5, Design.whole(cube.sites).spacing, 0.5)
    variance, nugget = model.known("variance"), model.known("nugget")
    unit = max(float(np.mean(change[known] ** 2)), (variance + nugget) / 2)
    return model.replace(variance=variance / unit, nugget=nugget / unit)


def _bridges(cube: Cube, mean: Array, template: Model) -> list[_Bridge]:
    assert cube.times is not None
    found, needed = [], np.flatnonzero(cube.needed[: cube.sites.size])
    for series in cube.series().values():
        layers, sources = (
            series[cube.thin[series] & cube.to_fill[series]],
            series[~cube.thin[series]],
        )
        sources = sources[(~np.isnan(mean[sources][:, needed])).mean(axis=1) > 0.5]
        if not len(layers) or len(np.unique(cube.times[sources])) < 2:
            continue
        slopes = cube.dated_slopes(sources)
        rest = mean[sources] - cube.explained(sources, slopes)
        some = needed[~np.isnan(rest[:, needed]).any(axis=0)]
        if not len(some):
            continue
        counts = cube.observed[sources][:, some].sum(axis=0)
        levels = rest[:, some].mean(axis=1)
        some = some[counts >= np.median(counts)]  # fills change less than data do
        patterns = rest[:, some[:: 1 + len(some) // _MOST_SITES]] - levels[:, None]
        in_time = InTime(cube.times[sources], cube.times[layers], cube.periods)
        level = in_time.fitted(levels[:, None], 1)
        pattern = in_time.fitted(patterns, min(_INDEPENDENT_SITES, math.sqrt(len(some))))
        k = int(cube.observed[sources].sum(axis=1).argmax())
        others = [one for one in (k - 1, k + 1) if 0 <= one < len(sources)]
        change = rest[k] - rest[others].mean(axis=0) - levels[k] + levels[others].mean()
        model = _model_of_change(cube, int(sources[k]), change, template)
        found.append(_Bridge(layers, sources, slopes, levels, level, pattern, model))
    return found


class _Correction:
    """Kriging of a date's errors from those at its own few sites, about an uncertain level."""

    def __init__(self, cube: Cube, layer: int, model: Model, level: float, errors: Array) -> None:
        """`level` is the variance of that, and `model` is of the rest."""
        self._kriging = kriging = LayerKriging(_bare(cube), layer, model)
        self._model, self._where, self._prior = model, cube.wanted[layer], max(level, 1e-200)
        ones = np.ones((1, len(errors)))
        self._unexplained = 1 - kriging.krige(model, ones, self._where)[0]
        (shift,), self.level = cube.parameters.get(
            ("level", layer), lambda: self._shifts(errors[None])
        )
        self.mean = self._kriged(errors[None], np.array([shift]))[0]

    def _shifts(self, errors: Array) -> tuple[Array, float]:
        """Of the level, for each row; and the variance that is left of it."""
        if not self._kriging.n:
            return np.zeros(len(errors)), self._prior
        self._kriging.solver.orient(self._model)
        gram = self._kriging.gram(self._model, np.vstack([np.ones(errors.shape[1]), errors]))
        variance = 1 / (gram[0, 0] + 1 / self._prior)
        return variance * gram[0, 1:], float(variance)

    def _kriged(self, errors: Array, shifts: Array) -> Array:
        own = self._kriging.krige(self._model, errors, self._where)
        return own + np.outer(shifts, self._unexplained)

    def variance(self) -> tuple[Array, Array]:
        """Of the pattern, and of the level."""
        return self._kriging.variance(self._model, self._where), self.level * self._unexplained**2

    def missed(self, errors: Array) -> Array:
        return errors[:, self._where] - self._kriged(errors, self._shifts(errors)[0])


def _draw(
    cube: Cube,
    before: Estimate,
    bridges: list[_Bridge],
    corrections: dict[int, _Correction],
    variance: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """What the sources' errors bring, and what happened between them, to the level and the rest."""
    errors = before.errors(count, rng) if before.errors else np.zeros((count, *variance.shape))
    assert before.variance is not None
    deviations = np.sqrt(np.where(cube.observed, 0, before.variance))
    for one in bridges:
        size = len(one.layers)
        drawn = cube.simulate(one.model, count * size, rng).reshape(count, size, -1)
        drawn = symmetric_root(one.pattern.covariance) @ drawn
        # The parts of a raster are drawn apart, and then made to agree where they meet.
        drawn += symmetric_root(one.level.covariance) @ rng.standard_normal((count, size, 1))
        drawn += one.pattern.weights @ (deviations[one.sources] * errors[:, one.sources])
        for place, layer in enumerate(one.layers.tolist()):
            wanted = cube.wanted[layer]
            missed = corrections[layer].missed(drawn[:, place])
            errors[:, layer, wanted] = missed / np.sqrt(np.maximum(variance[layer, wanted], 1e-300))
    return errors


def between_dates(cube: Cube, before: Estimate, template: Model, local: bool) -> Estimate:
    """The estimate of the other layers, with the thin ones added."""
    bridges = cube.parameters.get("bridges", lambda: _bridges(cube, before.mean, template))
    mean, models, corrections = before.mean.copy(), dict(before.models), {}
    variance = None if before.variance is None else before.variance.copy()
    factors, excess = np.ones(mean.shape) if local else None, np.zeros(mean.shape)
    for one in bridges:
        sources, weights = one.sources, one.pattern.weights
        patterns = before.mean[sources] - cube.explained(sources, one.slopes) - one.levels[:, None]
        predicted = weights @ patterns + cube.explained(one.layers, one.slopes)
        predicted += (one.level.weights @ one.levels)[:, None]
        if factors is not None:
            squares = np.nan_to_num(one.pattern.whitener @ patterns, nan=1.0) ** 2
            own = (squares.sum(axis=0) + _USUAL) / (len(squares) + _USUAL)
        for place, layer in enumerate(one.layers.tolist()):
            wanted: Mask = cube.wanted[layer]
            size = max(float(one.pattern.covariance[place, place]), 1e-100)
            models[layer] = model = one.model.replace(
                variance=size * one.model.known("variance"),
                nugget=size * max(one.model.known("nugget"), 1e-6),
            )
            errors = np.nan_to_num(cube.values[layer] - predicted[place])
            level = float(one.level.covariance[place, place])
            corrections[layer] = found = _Correction(cube, layer, model, level, errors)
            mean[layer, wanted] = predicted[place, wanted] + found.mean
            if variance is None:
                continue
            of_pattern, of_level = found.variance()
            excess[layer, wanted] = np.maximum(of_pattern - size, 0)
            of_pattern = np.minimum(of_pattern, size)
            filled = np.where(cube.observed[sources], 0, variance[sources])[:, wanted]
            variance[layer] = model.known("nugget")
            variance[layer, wanted] = of_pattern + of_level + weights[place] ** 2 @ filled
            if factors is not None:
                factors[layer, wanted] += (own[wanted] - 1) * of_pattern / variance[layer, wanted]
    if variance is None:
        return Estimate(mean, None, models)
    draw = functools.partial(_draw, cube, before, bridges, corrections, variance + excess)
    return Estimate(mean, variance, models, draw, factors)
