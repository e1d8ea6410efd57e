"""Each site's own level and seasonal cycle, which a long stack shows."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit.borrowing.alone import SeparateFills
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.estimate import Estimate
from fieldfit.borrowing.in_time import resolved_period
from fieldfit.borrowing.layer import LayerKriging

_FEWEST_DATES, _FEWEST_FOR_SEASONS = 6, 16
_DATES_PER_HARMONIC, _MOST_HARMONICS = 60, 3
_ROUNDS = 3  # in which the fills are kriged again about the last round's seasons
_STEP = "seasons"
_FILLED = 0.2  # the weight of a layer's own fill, beside an observed value's


def is_possible(cube: Cube) -> bool:
    return all(np.count_nonzero(~cube.thin[k]) >= _FEWEST_DATES for k in cube.series().values())


def _waves(cube: Cube, layers: Indices) -> Array:
    assert cube.times is not None
    times = cube.times[layers]
    if len(times) < _FEWEST_FOR_SEASONS or not (period := resolved_period(times, cube.periods)):
        return np.empty(0)
    resolved = period / np.median(np.diff(times)) / 3
    count = min(_MOST_HARMONICS, int(resolved), math.ceil(len(layers) / _DATES_PER_HARMONIC))
    return np.asarray(np.arange(1, count + 1) / period)


def _by_site(cube: Cube, layers: Indices, values: Array, weight: float) -> Array:
    """By least squares at each site, where a fill counts for so much."""
    assert cube.times is not None
    waves = cube.parameters.get((_STEP, int(layers[0])), lambda: _waves(cube, layers))
    phases = 2 * np.pi * np.outer(cube.times[layers], waves)
    rows = np.hstack([np.ones((len(layers), 1)), np.sin(phases), np.cos(phases)])
    weights, size = np.where(cube.observed[layers], 1, weight), rows.shape[1]
    grams = weights.T @ (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
    # The ridge keeps a cycle tame in a season that no date shows.
    grams = grams.reshape(-1, size, size) + np.diag([0.0] + [0.1] * (size - 1))
    coefficients = np.linalg.solve(grams, ((weights * np.nan_to_num(values)).T @ rows)[..., None])
    return np.asarray(rows @ coefficients[..., 0].T)


def climatology(alone: SeparateFills) -> Array:
    """Over the support, with each layer's own trend; NaN for the layers that were not fitted.

    Neighbouring sites are seen on different dates, which would make it rough. The rounds mend that.
    """
    cube, fills = alone.cube, alone.means()
    found, patterns = np.full(fills.shape, np.nan), np.zeros(fills.shape)

    def refill(step: int, layer: int) -> None:
        kriging, model = alone.krigings[layer], alone.models[layer]
        rest, gaps = cube.values[layer] - found[layer], kriging.gaps
        trend = kriging.planned((_STEP, step), model, rest, lambda _: model)[1]
        kriged = kriging.krige(model, (rest - trend)[None], gaps, 1e-3)[0]
        fills[layer, gaps] = (found[layer] + trend)[gaps] + kriged

    for step in range(_ROUNDS + 1):
        for series in cube.series().values():
            if not len(layers := series[np.isin(series, list(alone.krigings))]):
                continue
            own = (alone.krigings[k] for k in layers)
            trends = np.array(
                [
                    k.least_squares_trend((_STEP, step), fills[k.layer] - patterns[k.layer])
                    for k in own
                ]
            )
            patterns[layers] = _by_site(
                cube, layers, fills[layers] - trends, 1 if step else _FILLED
            )
            found[layers] = patterns[layers] + trends
        if step < _ROUNDS:
            alone.each(functools.partial(refill, step), list(alone.krigings))
    return found


def with_unseen_sites(alone: SeparateFills, found: Estimate) -> Estimate:
    """With the error that a base has where it rests on fills. That is the same on every date."""
    cube, parts = alone.cube, []
    if found.variance is None:
        return found
    lasting = np.zeros(cube.values.shape)
    for series in cube.series().values():
        fitted = [k for k in series.tolist() if k in alone.models]
        seen = cube.observed[fitted].sum(axis=0)
        doubt = 1 / (1 + seen / (_FILLED * np.maximum(len(fitted) - seen, 1e-9)))
        where = (doubt > 0.5) & cube.wanted[series].any(axis=0)
        if not (fitted and where.any()):
            continue
        values = np.where(doubt <= 0.5, 0.0, np.nan)[None]
        bare = dataclasses.replace(
            cube, values=values, wanted=where[None], has_level=False, regressors=None, noise=None
        )
        model = alone.models[max(fitted, key=lambda k: alone.krigings[k].n)]
        kriging = LayerKriging(bare, 0, model)
        lasting[np.ix_(series, where)] = kriging.variance(model, where) * doubt[where] ** 2
        parts.append((series, kriging, model, where))
    lasting[cube.observed] = 0
    total = found.variance + lasting
    share = np.divide(lasting, total, out=np.zeros_like(total), where=total > 0)
    errors = functools.partial(_draw, found, parts, share)
    return dataclasses.replace(found, variance=total, errors=errors, inherited=lasting)


def _draw(
    found: Estimate, parts: list[Any], share: Array, count: int, rng: np.random.Generator
) -> Array:
    assert found.errors
    errors = found.errors(count, rng) * np.sqrt(1 - share)
    for series, kriging, model, where in parts:
        lasting = kriging.standard_errors(model, kriging.cube.simulate(model, count, rng), where)
        errors[:, series[:, None], np.flatnonzero(where)] += (
            np.sqrt(share[np.ix_(series, where)]) * lasting[:, None]
        )
    return errors
