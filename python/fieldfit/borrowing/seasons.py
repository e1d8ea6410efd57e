"""Each site's own level and seasonal cycle, which a long stack shows."""

import dataclasses
import functools
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit.borrowing.alone import SeparateFills
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.estimate import Estimate
from fieldfit.borrowing.in_time import resolved_period
from fieldfit.borrowing.layer import LayerKriging

_FEWEST_DATES = 16
_DATES_PER_HARMONIC, _MOST_HARMONICS = 12, 3
_FILLED = 0.2  # the weight of a layer's own fill, beside an observed value's


def is_possible(cube: Cube) -> bool:
    return all(np.count_nonzero(~cube.thin[k]) >= _FEWEST_DATES for k in cube.series().values())


def _waves(cube: Cube, layers: Indices) -> Array:
    assert cube.times is not None
    times = cube.times[layers]
    if len(times) < _FEWEST_DATES or not (period := resolved_period(times, cube.periods)):
        return np.empty(0)
    resolved = period / np.median(np.diff(times)) / 3
    count = min(_MOST_HARMONICS, int(resolved), len(layers) // _DATES_PER_HARMONIC)
    return np.asarray(np.arange(1, count + 1) / period)


def climatology(alone: SeparateFills) -> Array:
    """For every layer over the support, with the effect of any covariates that have dates."""
    cube, found = alone.cube, np.full(alone.mean.shape, np.nan)
    assert cube.times is not None
    for quantity, series in cube.series().items():
        layers = series[~np.isnan(alone.mean[series][:, cube.needed]).any(axis=1)]
        if not len(layers):
            continue
        waves, slopes = cube.parameters.get(
            ("seasons", quantity),
            lambda own=layers: (_waves(cube, own), cube.dated_slopes(own)),  # type: ignore[misc]
        )
        phases = 2 * np.pi * np.outer(cube.times, waves)
        rows = np.hstack([np.ones((len(cube), 1)), np.sin(phases), np.cos(phases)])
        own, size = rows[layers], rows.shape[1]
        weights = np.where(cube.observed[layers], 1, _FILLED)
        values = np.nan_to_num(alone.mean[layers] - cube.explained(layers, slopes))
        grams = weights.T @ (own[:, :, None] * own[:, None]).reshape(len(own), -1)
        # The ridge keeps a cycle tame in a season that no date shows.
        grams = grams.reshape(-1, size, size) + np.diag([0.0] + [0.1] * (size - 1))
        coefficients = np.linalg.solve(grams, ((weights * values).T @ own)[..., None])[..., 0]
        found[series] = rows[series] @ coefficients.T + cube.explained(series, slopes)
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
        errors[:, *np.ix_(series, where)] += (
            np.sqrt(share[np.ix_(series, where)]) * lasting[:, None]
        )
    return errors
