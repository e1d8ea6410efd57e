"""The predictive distributions of a cube's layers, by the ways to borrow that were chosen."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.notices import holding, warn
from fieldfit.borrowing.candidates import (
    ALONE,
    BETWEEN,
    SPACETIME,
    STATIONS,
    JointCandidate,
    JointKriging,
)
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.estimate import Estimate
from fieldfit.borrowing.plan import Borrowing
from fieldfit.borrowing.twins import Twins
from fieldfit.errors import FieldfitError
from fieldfit.models import Model
from fieldfit.models.base import AT_REST
from fieldfit.models.treatment import Treatment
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
    local = None if estimate.local is None or not treatment.local else laid_out(estimate.local)
    spread = np.sqrt(laid_out(estimate.variance), dtype=float) * treatment.widening(local)
    return Distribution(laid_out(estimate.mean), spread, treatment, local)


def _estimate(joint: JointKriging, borrowing: Borrowing, variance: bool) -> Estimate:
    """Of the thin dates too."""
    cube, thin = joint.cube, borrowing.thin
    local = variance and any(one.treatment.local for one in (borrowing, thin) if one)
    with holding():
        found = joint.averaged(borrowing.weights, borrowing.shapes, variance, local)
        found = found.inheriting(borrowing.inheritance)
        if thin and cube.parameters.get("has thin", lambda: (cube.thin & cube.to_fill).any()):
            spare = JointCandidate(BETWEEN, borrowing.template, borrowing.chosen)
            shapes = thin.shapes | borrowing.shapes
            own = joint.averaged(thin.weights, shapes, variance, local, spare=spare)
            found = found.joined(own.inheriting(thin.inheritance), cube.thin[:, None])
    return found


def borrow(cube: Cube, borrowing: Borrowing, std: bool) -> JointFill:
    """Layers without dates that are best alone are left to choose their own models."""
    if borrowing.is_separate:
        return JointFill({}, {})
    scales = [borrowing.scales[quantity] for quantity in cube.quantities.tolist()]
    twins = Twins.of(cube := cube.transformed(borrowing.scales))
    joint = JointKriging(twins.cube, borrowing.template)
    variance = std or not all(one.is_gaussian for one in scales)
    try:
        estimate = _estimate(joint, borrowing, variance)
    except (FieldfitError, np.linalg.LinAlgError) as error:
        if borrowing.chosen.name == ALONE or cube.holed is not None:
            raise
        warn(f"{len(cube)} layers could not borrow, and are filled alone: {error}")
        borrowing = Borrowing.untried(
            JointCandidate(ALONE, borrowing.template), borrowing.template, borrowing.trend
        )
        estimate = _estimate(joint, borrowing, variance)
    joint.forget()
    estimate, layers = twins.parted(estimate), {}
    is_whole = borrowing.chosen.name in (SPACETIME, STATIONS)  # then no layer was fitted alone
    for layer, model in sorted(estimate.models.items()):
        place = int(twins.places[layer])
        is_scant = twins.cube.scant[place]
        way = borrowing.thin if twins.cube.thin[place] and borrowing.thin else borrowing
        if left := np.count_nonzero(np.isnan(estimate.mean[layer, cube.wanted[layer]])):
            warn(f"{left:,} gaps of an empty date stay, since the dates around it leave them too")
        treatment = scales[layer].replace(local=way.treatment.local, spread=way.treatment.spread)
        status = name = (
            BETWEEN if is_scant and not way.chosen.fills_empty_dates else way.chosen.name
        )
        if name != BETWEEN:
            status = f"{name}: {model.treated(treatment).brief()}"
        flat = model.replace(stretch=1, velocity=AT_REST) if cube.sites.dimension < 3 else model
        own = None if is_scant else flat if is_whole else joint.alone.models.get(place)
        distribution = _distribution(cube, estimate, layer, treatment)
        layers[layer] = BorrowedLayer(distribution, status, own, flat)
    failures = {} if is_whole else joint.alone.failures
    reasons = {k: failures[one] for k, one in enumerate(twins.places.tolist()) if one in failures}
    return JointFill(layers, reasons, estimate.errors)
