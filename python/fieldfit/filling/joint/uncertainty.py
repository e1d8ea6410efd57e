"""The errors of layers that were regressed on each other: their variances, and draws of them."""

import functools

import numpy as np

from fieldfit._support.checks import Array, Mask
from fieldfit._support.executors import side_by_side
from fieldfit.filling.joint.alone import Alone
from fieldfit.filling.joint.cube import Estimate
from fieldfit.filling.joint.regression import Regression, Regressions
from fieldfit.models import Model
from fieldfit.prediction.local import LocalVariance
from fieldfit.sites import Design

_LAGS = np.geomspace(1e-4, 1e4, 81)  # in ranges
_AMPLE = 100  # values for each coefficient, whose errors then add about 1% to a variance


def _as_under(other: Model, model: Model, variance: Array) -> Array:
    """Kriging variances under `other`, from those under `model` at the same sites.

    A target lies at an effective distance from the data, which the model hardly changes.
    """
    distances = np.concatenate([[0], model.known("range") * _LAGS])
    first, second = (
        one.known("nugget") + one.known("variance") * (1 - one.correlation(distances) ** 2)
        for one in (model, other)
    )
    return np.asarray(np.interp(variance, first, second) * np.maximum(variance / first[-1], 1))


def _inherited(found: Regression, variances: Array, gaps: Mask) -> Array:
    """From the predictors' own errors, where they were filled. Those are as correlated as they."""
    parts = found.coefficients[:, None] * np.sqrt(variances[found.predictors][:, gaps])
    return np.asarray(np.einsum("it,it->t", parts, found.correlation @ parts))


def _draw(
    alone: Alone, models: dict[int, Model], own_share: Array, count: int, rng: np.random.Generator
) -> Array:
    """A residual's error is the layer's own. What it inherits is correlated as the layers are."""
    cube, layers = alone.cube, list(alone.sheets)
    assert alone.typical
    errors = np.zeros((count, *cube.values.shape))
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(alone.mean[layers][:, cube.needed])))
    independent = cube.simulate(alone.typical, count * len(layers), rng).reshape(len(layers), -1)
    shared = (vectors * np.sqrt(np.maximum(values, 0)) @ independent).reshape(
        len(layers), count, -1
    )
    for layer, fields in zip(layers, shared, strict=True):
        sheet, wanted = alone.sheets[layer], cube.wanted[layer]
        if wanted.any():
            model, share = models[layer], own_share[layer, wanted]
            own = sheet.standard_errors(model, cube.simulate(model, count, rng), wanted)
            inherited = sheet.standard_errors(alone.typical, fields, wanted)
            errors[:, layer, wanted] = np.sqrt(share) * own + np.sqrt(1 - share) * inherited
    return errors


def _local(regressions: Regressions, models: dict[int, Model]) -> Array:
    """Rough places are mostly rough in all layers, and a layer's own values tell the rest."""
    alone, cube, layers = regressions.alone, regressions.cube, list(regressions.alone.sheets)
    stretch = next(iter(models.values())).known("stretch")
    places, spacing = cube.places(stretch), Design.whole(cube.sites).squeezed(stretch).spacing

    def squares_of(layer: int) -> Array:
        one = regressions.found.get(layer)
        return alone.sheets[layer].squares(
            models[layer], one.residual if one else cube.values[layer]
        )

    squares = dict(zip(layers, side_by_side(squares_of, layers), strict=True))
    every, seen = np.array(list(squares.values())), cube.observed[layers]
    shared = LocalVariance(places[np.nonzero(seen)[1]], every[seen], spacing).at(places)
    result = np.tile(shared, (len(cube), 1))

    def refine(layer: int) -> None:
        own = cube.observed[layer]
        result[layer] *= LocalVariance(places[own], (squares[layer] / shared)[own], spacing).at(
            places
        )

    side_by_side(refine, [k for k in layers if cube.wanted[k].any()])
    return result


def regression_estimate(regressions: Regressions, variance: bool, local: bool) -> Estimate:
    """A layer's variance is its residual's, its coefficients', and what it inherits."""
    alone, cube, found = regressions.alone, regressions.cube, regressions.found
    models = {k: found[k].model if k in found else alone.models[k] for k in alone.sheets}
    own, by_itself = np.zeros((2, *cube.values.shape))
    if not variance:
        return Estimate(regressions.mean, None, models)

    asked = cube.wanted.any(axis=0)

    def measure(layer: int) -> None:
        sheet, model, one = alone.sheets[layer], models[layer], found.get(layer)
        gaps = sheet.gaps & asked
        is_uncertain = one and (sheet.is_patch or sheet.data.n < _AMPLE * len(one.predictors))
        columns = regressions.mean[one.predictors if one and is_uncertain else []]
        kriged, variances = sheet.roughly(model, columns, gaps)
        by_itself[layer, gaps] = _as_under(alone.models[layer], model, variances)
        own[layer, gaps] = variances
        if one and regressions.typical and sheet.is_patch:
            usual = sheet.scaled(one.residual, regressions.template, regressions.typical)
            own[layer, gaps] = np.maximum(variances, _as_under(usual, model, variances))
        if one and len(columns):
            missed = columns[:, gaps] - kriged
            own[layer, gaps] += np.einsum("it,it->t", missed, one.covariance @ missed)

    side_by_side(measure, list(alone.sheets))
    total = np.maximum(by_itself, own)
    for _ in range(
        regressions.passes
    ):  # as the passes went: from fills alone, and then from those that borrowed
        before = total.copy()
        for layer, one in found.items():
            gaps = alone.sheets[layer].gaps
            both = own[layer, gaps] + _inherited(one, before, gaps)
            total[layer, gaps] = np.minimum(
                both, np.maximum(by_itself[layer, gaps], own[layer, gaps])
            )
    share = np.divide(own, total, out=np.ones_like(own), where=total > 0).astype(np.float32)
    inherited = total - own
    for layer, model in alone.models.items():
        total[layer, cube.observed[layer]] = model.known("nugget")
    errors = functools.partial(_draw, alone, models, share)
    factors = _local(regressions, models) if local and models else None
    return Estimate(regressions.mean, total, models, errors, factors, inherited)
