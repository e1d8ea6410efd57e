"""Layers with no data: each site is kriged in time from the layers that were filled."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from fieldfit._support.checks import Array, Indices
from fieldfit.borrowing.cube import Cube, Estimate
from fieldfit.models import Matern, Model

_NEAREST = 8  # layers; those behind them get no weight to speak of
_MOST_SITES = 5000  # for the variogram in time


def _variogram(times: Array, values: Array, seen: Array) -> Model:
    """Between layers, by least squares on the logarithms. The nearest pairs count the most."""
    counts = seen @ seen.T
    known = np.where(seen > 0, values - values.mean(), 0)
    squares = known**2 @ seen.T
    first, second = np.nonzero(np.triu(counts > 0, 1))
    halves = (squares + squares.T - 2 * known @ known.T)[first, second] / counts[first, second] / 2
    lags = abs(times[first] - times[second])
    if not len(lags) or not halves.max() > 0:  # then only the layers' own spread is left to go by
        return Matern(0.5, 1e-9 * (spread := max(float(values.var()), 1e-300)), 1, spread)
    step, top = max(float(lags.min()), 1e-300), float(halves.mean())
    weights = counts[first, second] / counts.max() * (step / np.maximum(lags, step)) ** 2

    def model(x: Array, nu: float) -> Model:
        return Matern(nu, top * np.exp(x[0]), step * np.exp(x[1]), top * np.exp(x[2]))

    def deviance(x: Array, nu: float) -> float:
        """Of squares that scatter in proportion to their mean, which least squares would bias."""
        one = model(x, nu)
        expected = one.known("nugget") + one.known("variance") * (1 - one.correlation(lags))
        return float(weights @ (halves / expected + np.log(expected / top)))

    bounds = [(-12, 8), (-2, 6), (-12, 2)]
    found = {
        nu: scipy.optimize.minimize(deviance, [0, 1, -3], (nu,), "L-BFGS-B", bounds=bounds)
        for nu in ((0.5, 1.5) if len(times) > 4 else (0.5,))
    }
    best = min(found, key=lambda nu: found[nu].fun)
    return model(found[best].x, best)


@dataclass(frozen=True, eq=False)
class _Bridge:
    layer: int
    sources: Indices
    weights: Array
    variance: float


def _bridge(layer: int, sources: Indices, times: Array, model: Model) -> _Bridge:
    """Ordinary kriging."""
    sources = sources[np.argsort(abs(times[sources] - times[layer]), kind="stable")[:_NEAREST]]
    at = times[[*sources, layer]]
    matrix = model.known("variance") * model.correlation(abs(at[:, None] - at))
    matrix += model.known("nugget") * np.eye(len(at))
    inverse = np.linalg.pinv(matrix[:-1, :-1], hermitian=True)
    weights = inverse @ matrix[:-1, -1]
    weights += inverse.sum(axis=0) * (1 - weights.sum()) / inverse.sum()
    contrast = np.append(weights, -1)
    return _Bridge(layer, sources, weights, float(contrast @ matrix @ contrast))


def _draw(
    cube: Cube,
    before: Estimate,
    bridges: list[_Bridge],
    variance: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """What the neighbours' errors bring, and a field like theirs for what happened between them."""
    errors = before.errors(count, rng) if before.errors else np.zeros((count, *variance.shape))
    assert before.variance is not None
    deviations = np.sqrt(np.where(cube.observed, 0, before.variance))
    for bridge in bridges:
        model = next(
            (before.models[k] for k in bridge.sources.tolist() if k in before.models), None
        )
        own = rng.standard_normal((count, variance.shape[1]))
        if model:
            flat = model.replace(stretch=1)
            own = cube.simulate(flat, count, rng) / np.sqrt(
                flat.known("variance") + flat.known("nugget")
            )
        brought = np.einsum(
            "k,kn,ckn->cn", bridge.weights, deviations[bridge.sources], errors[:, bridge.sources]
        )
        errors[:, bridge.layer] = (brought + np.sqrt(bridge.variance) * own) / np.sqrt(
            variance[bridge.layer]
        )
    return errors


def _bridges(cube: Cube, mean: Array) -> list[_Bridge]:
    assert cube.times is not None
    lacking, bridges = np.asarray((np.isnan(mean) & cube.wanted).any(axis=1)), []
    for layers in cube.series().values():
        sources = layers[~lacking[layers] & cube.observed[layers].any(axis=1)]
        if not lacking[layers].any() or len(sources) < 2:  # one date says nothing of change
            continue
        some = np.flatnonzero(~np.isnan(mean[sources]).any(axis=0) & cube.needed)
        some = some[:: 1 + len(some) // _MOST_SITES]
        model = _variogram(
            cube.times[sources], mean[sources][:, some], 1.0 * cube.observed[sources][:, some]
        )
        bridges += [
            _bridge(layer, sources, cube.times, model) for layer in layers[lacking[layers]].tolist()
        ]
    return bridges


def with_empty_layers(cube: Cube, estimate: Estimate) -> tuple[Estimate, list[int]]:
    """The estimate with its empty layers interpolated in time, and their numbers."""
    if cube.times is None:
        return estimate, []
    mean = estimate.mean.copy()
    bridges = cube.parameters.get("bridges", lambda: _bridges(cube, mean))
    variance = None if estimate.variance is None else estimate.variance.copy()
    for one in bridges:
        wanted = cube.wanted[one.layer]
        mean[one.layer, wanted] = one.weights @ mean[one.sources][:, wanted]
        if variance is not None:
            filled = np.where(cube.observed[one.sources], 0, variance[one.sources])
            variance[one.layer] = one.variance + one.weights**2 @ filled
    errors: Callable[[int, np.random.Generator], Array] | None = estimate.errors
    if bridges and variance is not None:
        errors = functools.partial(_draw, cube, estimate, bridges, variance)
    return Estimate(mean, variance, estimate.models, errors, estimate.local), [
        one.layer for one in bridges
    ]
