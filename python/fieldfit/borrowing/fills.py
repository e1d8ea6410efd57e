"""The predictive distributions of a cube's layers, by the way to borrow that was chosen."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.notices import holding, warn
from fieldfit.borrowing.alone import FEWEST_TO_FIT
from fieldfit.borrowing.candidates import ALONE, SPACETIME, JointCandidate, JointKriging
from fieldfit.borrowing.choice import Borrowing
from fieldfit.borrowing.cube import Cube, Estimate
from fieldfit.borrowing.empty import with_empty_layers
from fieldfit.errors import FieldfitError
from fieldfit.models import Model
from fieldfit.models.treatment import PLAIN, Treatment
from fieldfit.prediction.distributions import Distribution


@dataclass(frozen=True, eq=False)
class BorrowedLayer:
    distribution: Distribution
    """At the targets. Where those are the data's own sites, it is NaN at the gaps that stay."""
    status: str
    own_model: Model | None
    """Of the layer by itself. One field in space and time gives its section at one time."""
    error_model: Model | None
    """What was kriged, in one layer: it says how the errors are correlated in space."""


@dataclass(frozen=True, eq=False)
class JointFill:
    layers: dict[int, BorrowedLayer]
    """By their places in the cube, those that borrowed."""
    failures: dict[int, str]
    """Why some of the others could not."""
    errors: Callable[[int, np.random.Generator], Array] | None = None
    """Draws for the whole cube, in units of the standard deviations."""


def _distribution(cube: Cube, estimate: Estimate, layer: int, treatment: Treatment) -> Distribution:
    known, shape = cube.wanted[layer] | cube.observed[layer], (cube.targets or cube.sites).shape

    def laid_out(rows: Array) -> Array:
        return np.where(known, rows[layer], np.nan)[-math.prod(shape) :].reshape(shape)

    if estimate.variance is None:
        return Distribution(laid_out(estimate.mean), None, treatment)
    local = None if estimate.local is None else laid_out(estimate.local)
    spread = np.sqrt(laid_out(estimate.variance)) * treatment.widening(local)
    return Distribution(laid_out(estimate.mean), spread, treatment, local)


def _estimate(joint: JointKriging, borrowing: Borrowing, variance: bool) -> tuple[Estimate, str]:
    """With the name of the way. If borrowing fails on a whole raster, its layers are separate."""
    cube, chosen, shapes = joint.cube, borrowing.chosen, borrowing.shapes
    local = variance and borrowing.treatment.local > 0
    try:
        with holding():
            if set(cube.quantities.tolist()) - set(shapes):
                shapes = cube.parameters.get("shapes", lambda: joint.shapes(chosen, {}))
            return joint.estimate(chosen, shapes, variance, local), chosen.name
    except FieldfitError as error:
        if chosen.name == ALONE or cube.holed is not None:
            raise
        warn(f"{len(cube)} layers could not borrow, and are filled alone: {error}")
    with holding():
        return joint.estimate(JointCandidate(ALONE, borrowing.template), {}, variance, local), ALONE


def borrow(cube: Cube, borrowing: Borrowing, std: bool) -> JointFill:
    """If each layer alone was chosen, only empty dates borrow, from their neighbours in time."""
    is_alone = borrowing.chosen.name == ALONE
    has_empty_date = cube.parameters.get(
        "empty", lambda: (cube.to_fill & (cube.observed.sum(axis=1) <= FEWEST_TO_FIT)).any()
    )
    if is_alone and (cube.times is None or not has_empty_date):
        return JointFill({}, {})
    scales = [borrowing.scales[quantity] for quantity in cube.quantities.tolist()]
    cube = cube.transformed(borrowing.scales)
    joint = JointKriging(cube, borrowing.template)
    variance = std or not all(one.is_gaussian for one in scales)
    estimate, name = _estimate(joint, borrowing, variance)
    estimate, bridged = with_empty_layers(cube, estimate.inheriting(borrowing.inheritance))
    layers, models = {}, estimate.models
    for layer in [*bridged, *(() if is_alone else models)]:
        if left := np.count_nonzero(np.isnan(estimate.mean[layer, cube.wanted[layer]])):
            warn(f"{left:,} gaps of an empty date stay, since the dates around it leave them too")
        bars = PLAIN if layer in bridged else borrowing.treatment
        treatment = scales[layer].replace(local=bars.local, spread=bars.spread)
        status, own = "from its neighbours in time", None
        nearest = models[min(models, key=lambda k: abs(k - layer))] if models else None
        if nearest and cube.sites.dimension < 3:
            nearest = nearest.replace(stretch=1)
        if layer not in bridged:
            status = f"{name}: {models[layer].treated(treatment).brief()}"
            own = nearest if name == SPACETIME else joint.alone.models[layer]
        distribution = _distribution(cube, estimate, layer, treatment)
        layers[layer] = BorrowedLayer(distribution, status, own, nearest)
    return JointFill(layers, {} if name == SPACETIME else joint.alone.failures, estimate.errors)
