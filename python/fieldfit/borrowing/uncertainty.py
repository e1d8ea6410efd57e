"""The errors of layers that were regressed on each other: their variances, and draws of them."""

import functools

import numpy as np

from fieldfit._support.algebra import symmetric_root
from fieldfit._support.checks import Array, Mask
from fieldfit._support.executors import side_by_side
from fieldfit._support.heap import make_room
from fieldfit.borrowing.alone import SeparateFills
from fieldfit.borrowing.estimate import Estimate
from fieldfit.borrowing.layer import LayerKriging
from fieldfit.borrowing.regression import Regression, Regressions
from fieldfit.models import Model
from fieldfit.prediction.local import LocalVariance
from fieldfit.sites import Design

_LAGS = np.geomspace(1e-4, 1e4, 81)  # in ranges
_CORRELATED = 100_000  # sites, from which the layers' correlations are taken
_AMPLE = 100  # values for each coefficient, whose errors then add about 1% to a variance


def _as_under(other: Model, model: Model, variance: Array) -> Array:
    """Kriging variances under `other`, from those under `model` at the same sites.

    A target lies at an effective distance from the data, which the model hardly changes.
    """
    distances = np.concatenate([[0], model.known("range") * _LAGS])
    first, second = (
        one.known("nugget") + one.known("variance") * (1 - one.envelope(distances) ** 2)
        for one in (model, other)
    )
    return np.asarray(np.interp(variance, first, second) * np.maximum(variance / first[-1], 1))


def _inherited(found: Regression, deviations: Array, gaps: Mask) -> Array:
    """From the predictors' own errors, where they were filled. Those are as correlated as they."""
    places = np.flatnonzero(gaps)
    parts = np.array([deviations[other].take(places) for other in found.predictors])
    parts *= found.coefficients.values[:, None]
    return np.asarray(np.einsum("it,it->t", parts, found.coefficients.correlation @ parts))


def _draw(
    alone: SeparateFills,
    models: dict[int, Model],
    correlation: Array,
    own_share: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """A residual's error is the layer's own. What it inherits is correlated as the layers are."""
    cube, layers = alone.cube, list(alone.krigings)
    assert alone.typical
    errors = np.zeros((count, *cube.values.shape))
    independent = cube.simulate(alone.typical, count * len(layers), rng).reshape(len(layers), -1)
    shared = (symmetric_root(correlation) @ independent).reshape(len(layers), count, -1)
    for layer, fields in zip(layers, shared, strict=True):
        kriging, wanted = alone.krigings[layer], cube.wanted[layer]
        if wanted.any():
            model, share = models[layer], own_share[layer, wanted]
            own = kriging.standard_errors(model, cube.simulate(model, count, rng), wanted)
            inherited = kriging.standard_errors(alone.typical, fields, wanted)
            errors[:, layer, wanted] = np.sqrt(share) * own + np.sqrt(1 - share) * inherited
    return errors


def _local(regressions: Regressions, models: dict[int, Model], asked: Mask) -> Array:
    """Rough places are mostly rough in all layers, and a layer's own values tell the rest."""
    alone, cube, layers = regressions.alone, regressions.cube, list(regressions.alone.krigings)
    stretch = next(iter(models.values())).known("stretch")
    places, spacing = cube.places(stretch), Design.whole(cube.sites).squeezed(stretch).spacing

    def squares_of(layer: int) -> Array:
        one = regressions.found.get(layer)
        residual = one.residual if one else alone.residuals[layer]
        found = alone.krigings[layer].squares(models[layer], residual)
        return np.asarray(found[cube.observed[layer]], cube.working_type)

    squares = dict(zip(layers, alone.each(squares_of, layers), strict=True))
    sites = np.concatenate([np.flatnonzero(cube.observed[k]).astype(np.int32) for k in layers])
    if not len(sites):
        return np.ones(cube.values.shape)
    pooled = LocalVariance(places, np.concatenate([*squares.values()]), spacing, sites=sites)
    shared = cube.everywhere(pooled, stretch)
    result = np.tile(shared.astype(cube.working_type), (len(cube), 1))

    def refine(layer: int) -> None:
        own = np.flatnonzero(cube.observed[layer])
        found = LocalVariance(places, squares[layer] / shared[own], spacing, sites=own)
        result[layer] *= cube.everywhere(found, stretch)

    side_by_side(refine, [k for k in layers if asked[k] and alone.krigings[k].n])
    return result


def regression_estimate(regressions: Regressions, variance: bool, local: Mask) -> Estimate:
    """A layer's variance is its residual's, its coefficients', and what it inherits.

    `local` marks the layers whose local variance is wanted.
    """
    alone, cube, found = regressions.alone, regressions.cube, regressions.found
    models = {k: found[k].model if k in found else alone.models[k] for k in alone.krigings}
    if not variance or not models:
        return Estimate(regressions.mean, np.zeros(cube.values.shape) if variance else None, models)
    make_room(cube.values.nbytes)
    own, by_itself = (np.zeros(cube.values.shape, cube.working_type) for _ in range(2))
    asked, known = cube.wanted.any(axis=0), cube.parameters.get

    def doubts(kriging: LayerKriging, one: Regression) -> tuple[bool, Model | None]:
        """Whether the coefficients' errors count; and for a patch, the other layers' model."""
        usual = None
        if regressions.typical and kriging.is_patch:
            usual = kriging.scaled(one.residual, regressions.template, regressions.typical)
        return kriging.is_patch or kriging.n < _AMPLE * len(one.predictors), usual

    def variances(layer: int, gaps: Mask) -> tuple[Array, Array]:
        """Of the layer by itself, and of its residual with its coefficients."""
        kriging, model, one = alone.krigings[layer], models[layer], found.get(layer)
        columns, usual = regressions.mean[:0], None
        if one:
            key = regressions.name, layer, "doubts"
            is_uncertain, usual = known(key, functools.partial(doubts, kriging, one))
            if is_uncertain:
                columns = regressions.mean[one.predictors]
        if one and one.variance and not len(columns):
            first, plain = one.variance
            missed, plain = columns, _as_under(model, first, plain[gaps[kriging.gaps]])
        else:
            missed, plain = kriging.unexplained(regressions.name, model, columns, gaps)
        wider = np.maximum(plain, _as_under(usual, model, plain)) if usual else plain
        if one and len(columns):
            wider = wider + np.einsum("it,it->t", missed, one.coefficients.covariance @ missed)
        return _as_under(alone.models[layer], model, plain), wider

    def measure(layer: int) -> None:
        kriging = alone.krigings[layer]
        gaps = kriging.gaps & asked
        by_itself[layer, gaps], own[layer, gaps] = kriging.remembered(
            (regressions.name, models[layer]), lambda: variances(layer, gaps), gaps
        )

    alone.each(measure, list(alone.krigings))
    total = np.maximum(by_itself, own, out=by_itself)
    most = {layer: total[layer, alone.krigings[layer].gaps] for layer in found}

    def inheriting(deviations: Array, layer: int) -> Array:
        gaps = alone.krigings[layer].gaps
        return np.minimum(
            own[layer, gaps] + _inherited(found[layer], deviations, gaps), most[layer]
        )

    # As the passes went: first from the separate fills, and then from those that borrowed.
    for _ in range(regressions.passes):
        rows = side_by_side(functools.partial(inheriting, np.sqrt(total)), list(found))
        for layer, row in zip(found, rows, strict=True):
            total[layer, alone.krigings[layer].gaps] = row
    share = np.divide(own, total, out=np.ones(own.shape, np.float32), where=total > 0)
    share[[k for k in models if k not in found]] = 0  # nothing was taken out that the layers share
    inherited = np.subtract(total, own, out=own)
    for layer, model in alone.models.items():
        total[layer, cube.observed[layer]] = model.known("nugget")
    some = np.flatnonzero(cube.needed)[:: 1 + cube.needed.size // _CORRELATED | 1]
    correlation = known(
        "correlation",
        lambda: np.atleast_2d(np.corrcoef([alone.means([k])[0, some] for k in models])),
    )
    errors = functools.partial(_draw, alone, models, correlation, share)
    factors = _local(regressions, models, local) if local.any() else None
    return Estimate(regressions.mean, total, models, errors, factors, inherited)
