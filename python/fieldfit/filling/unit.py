"""The fill of one unit: a group of layers on one tile, under the plan. Nothing is decided here."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fieldfit._support.checks import Array, Mask
from fieldfit.borrowing.alone import FEWEST_TO_FIT
from fieldfit.borrowing.fills import BorrowedLayer, borrow
from fieldfit.borrowing.groups import Group
from fieldfit.borrowing.layer import NEIGHBOURS
from fieldfit.borrowing.parameters import Extent, Parameters
from fieldfit.errors import FieldfitError, InputError
from fieldfit.estimators import Vecchia
from fieldfit.estimators.problem import Outcome
from fieldfit.filling.job import Settings
from fieldfit.filling.layer import Layer
from fieldfit.filling.layer_plan import NOT_FILLED, LayerPlan
from fieldfit.filling.overlap import window_for, with_far_data
from fieldfit.filling.reader import Reading
from fieldfit.filling.stack_plan import GroupPlan, cube_of
from fieldfit.filling.tiling import Box, Tiling, box_of, within
from fieldfit.fitting.estimation import Recipe, named_method
from fieldfit.fitting.result import Estimates, Fit
from fieldfit.models import Model
from fieldfit.prediction.distributions import Distribution
from fieldfit.prediction.targets import Targets
from fieldfit.sites import Grid
from fieldfit.solvers.sampling import Sampler

Draw: TypeAlias = Callable[[int, np.random.Generator], Array]


@dataclass(frozen=True, eq=False)
class Unit:
    """All that one task needs."""

    group: Group
    readings: Sequence[Reading]
    plans: Sequence[LayerPlan]
    """These two for each of the group's layers, those that only lend included."""
    group_plan: GroupPlan | None
    settings: Settings
    tiling: Tiling
    tile: int


@dataclass(frozen=True, eq=False)
class LayerFill:
    """As plain arrays on the targets' sites."""

    distribution: Distribution
    mean: Array
    std: Array | None
    gaps: Mask
    """The sites that were predicted."""
    status: str
    fit: Fit | None = None
    error_model: Model | None = None
    """How its errors are correlated in space."""
    draw: Draw | None = None
    """Conditional fields on the model's scale, of a layer that did not borrow."""


@dataclass(frozen=True, eq=False)
class UnitFill:
    layers: list[LayerFill]
    """Those that the group fills."""
    errors: Draw | None = None
    """Of those that borrowed, in units of their standard deviations."""
    borrowed: tuple[bool, ...] = ()

    def fields(self, count: int, rng: np.random.Generator) -> list[Array | None]:
        """For each layer that has errors, conditional fields on the model's scale."""
        if any(self.borrowed) and self.errors is None:
            raise InputError("samples of layers that borrow need their errors; fill with std=True")
        errors = self.errors(count, rng) if self.errors and any(self.borrowed) else None
        found: list[Array | None] = []
        for place, one in enumerate(self.layers):
            if errors is not None and self.borrowed[place]:
                assert one.distribution.spread is not None
                found.append(one.distribution.centre + errors[:, place] * one.distribution.spread)
            else:
                found.append(one.draw(count, rng) if one.draw else None)
        return found

    def bare(self) -> "UnitFill":
        """Without the data that fits and samples hold on to."""
        return UnitFill([dataclasses.replace(one, fit=None, draw=None) for one in self.layers])


def _cut(distribution: Distribution, inside: Box) -> Distribution:
    if inside == box_of(distribution.centre.shape):
        return distribution
    centre, spread, local = distribution.centre, distribution.spread, distribution.local
    spread, local = (None if one is None else one[inside].copy() for one in (spread, local))
    return Distribution(centre[inside].copy(), spread, distribution.treatment, local)


def _layer_fill(
    distribution: Distribution, layer: Layer, inside: Box, status: str, **others: Any
) -> LayerFill:
    """From the distribution on the tile. Observed values stay exactly as they are."""
    if not layer.is_mapped:
        seen, data = layer.seen[inside], layer.values[inside]
        centre = np.where(seen, distribution.treatment.forward(data), distribution.centre)
        distribution = dataclasses.replace(distribution, centre=centre)
        if layer.unused is not None:
            is_unused = ~np.isnan(layer.unused[inside])
            seen, data = seen | is_unused, np.where(is_unused, layer.unused[inside], data)
            centre[is_unused] = distribution.treatment.forward(data[is_unused])
            if distribution.spread is not None:
                distribution.spread[is_unused] = 0
    mean, std = distribution.moments()
    if not (layer.is_mapped or distribution.treatment.is_gaussian):
        mean[seen] = data[seen]
    return LayerFill(distribution, mean, std, layer.gaps.design.mask[inside], status, **others)


def _without_model(layer: Layer, inside: Box, status: str, constant: float | None) -> LayerFill:
    """A constant layer is filled with its value. Any other keeps its data, and has no errors."""
    known = layer.gaps.design.mask if layer.is_mapped else layer.gaps.design.mask | layer.seen
    spread = np.where(known[inside] & (constant is not None), 0.0, np.nan)
    return _layer_fill(Distribution(spread + (constant or 0.0), spread), layer, inside, status)


def _draw(
    fit: Fit | None,
    model: Model,
    gaps: Targets,
    trend: Any,
    inside: Box,
    count: int,
    rng: np.random.Generator,
) -> Array:
    if fit:
        unbounded = model.treatment.replace(power=None, shift=0.0, bounds=(None, None))
        fields = fit.treated(unbounded).draw(gaps, count, rng, True)
    elif gaps.design.n:
        fields = gaps.design.spread(Sampler(model, gaps.design).draw(rng, count))
        fields *= model.treatment.spread
    else:
        fields = np.full((count, *gaps.design.mask.shape), np.nan)
    return np.asarray((fields + trend)[(slice(None), *inside)])


def _kriged(
    layer: Layer, inside: Box, plan: LayerPlan, trend: Array | None, std: bool
) -> tuple[Distribution, Fit | None, Draw]:
    """About a known trend, or else with one that is estimated as the layer is kriged."""
    assert plan.estimates
    model, fit, gaps = plan.estimates.model, plan.fit, layer.gaps
    treatment, in_tile = model.treatment, np.zeros(gaps.design.mask.shape, bool)
    in_tile[inside] = True
    if trend is not None:
        gaps, fit = Targets(gaps.field, None, gaps.design.mask & in_tile), None
        if layer.seen.any():
            data = layer.observations("zero", treatment)
            fit = plan.estimates.with_data(data.with_values(data.residuals - trend[layer.seen]))
    elif fit is None:
        fit = plan.estimates.with_data(layer.observations(model.trend or "", treatment))
    if fit is None:
        prior = math.sqrt(model.known("variance") + model.known("nugget")) * treatment.spread
        zeros = np.where(gaps.design.mask, 0.0, np.nan)
        found = Distribution(zeros, zeros + prior, treatment)
    else:
        observed = np.zeros_like(in_tile) if layer.is_mapped else layer.seen & in_tile
        is_exact = model.nugget == 0 and layer.noise is None  # an observed value has no error
        wanted = gaps.design.mask
        if not is_exact and (std or not treatment.is_gaussian):
            wanted = wanted | observed
        found = fit.law(dataclasses.replace(gaps, where=wanted), std, True)
        if found.spread is not None:
            found.spread[observed & ~wanted] = 0
    if trend is not None:
        found = dataclasses.replace(found, centre=found.centre + trend)
    draw = functools.partial(_draw, fit, model, gaps, 0.0 if trend is None else trend, inside)
    return _cut(found, inside), fit, draw


def _alone(unit: Unit, place: int) -> LayerFill:
    """One layer from its own values."""
    plan, settings, reading = unit.plans[place], unit.settings, unit.readings[place]
    trend, far, window = None, None, None

    def read(box: Box) -> Layer:
        return plan.survey.screened(reading.part(box), settings)

    if plan.estimates and plan.trend:
        assert isinstance(settings.sites, Grid)
        window = window_for(read, unit.tiling, unit.tile, settings.sites, plan.estimates.model)
        layer, inside, trend = window.layer, window.inside, plan.trend.on(window.layer)
        if far := None if window.is_enough else plan.far:
            trend += far.mean(layer.grid)
    else:
        layer = read(unit.tiling.filled(unit.tile))
        inside = box_of(layer.targets.field.sites.shape)
    if plan.estimates is None:
        return _without_model(layer, inside, plan.status, plan.constant)
    try:
        found, fit, draw = _kriged(layer, inside, plan, trend, settings.options.std)
        if far and window:
            found = with_far_data(found, far, window, unit.tiling.reach)
        model = plan.estimates.model
        return _layer_fill(found, layer, inside, plan.status, fit=fit, error_model=model, draw=draw)
    except FieldfitError as error:
        if settings.is_field or settings.in_windows:
            raise
        return _without_model(layer, inside, f"{NOT_FILLED}{error}", None)


def _own_fit(borrowed: BorrowedLayer, layer: Layer, settings: Settings) -> Fit | None:
    """Of a layer that borrowed, by itself."""
    assert settings.borrowing
    model, options = borrowed.own_model, settings.options
    if model is None or settings.in_windows or np.count_nonzero(layer.seen) <= FEWEST_TO_FIT:
        return None
    treatment = borrowed.distribution.treatment.replace(spread=1.0)
    numerics, method, diagnostics = settings.numerics, options.method, {}
    if method == "auto":
        numerics = dataclasses.replace(numerics, neighbours=numerics.neighbours or NEIGHBOURS)
        method, diagnostics = Vecchia(), {"approximate": True, "neighbours": numerics.neighbours}
    recipe = Recipe(settings.borrowing.template, named_method(method, None), numerics)
    estimates = Estimates(model.treated(treatment), recipe, Outcome(model, diagnostics), [])
    return estimates.with_data(layer.observations(options.kind, treatment))


def _errors(
    errors: Draw,
    core: range,
    shape: tuple[int, ...],
    inside: Box,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """From the cube's support to the tile."""
    own = errors(count, rng)[:, core.start : core.stop, -math.prod(shape) :]
    return own.reshape(count, len(core), *shape)[(slice(None), slice(None), *inside)]


def fill_unit(unit: Unit) -> UnitFill:
    group, settings = unit.group, unit.settings
    if settings.borrowing is None:
        return UnitFill([_alone(unit, place) for place in group.core])
    surveys, parameters = [one.survey for one in unit.plans], None
    layers = [one.screened(own, settings) for one, own in zip(surveys, unit.readings, strict=True)]
    shape = layers[0].targets.field.sites.shape
    inside = box_of(shape)
    if unit.group_plan:
        parameters = Parameters(Extent.WINDOW, unit.group_plan.parameters)
        inside = within(unit.tiling.filled(unit.tile), unit.readings[0].box)
    cube = cube_of(layers, surveys, group, settings, parameters)
    joint = borrow(cube, settings.borrowing, settings.options.std)
    fills, borrowed = [], []
    for place in group.core:
        layer, plan, found = layers[place], unit.plans[place], joint.layers.get(place)
        borrowed.append(found is not None and plan.survey.failure is None)
        if found and borrowed[-1]:
            fit, distribution = _own_fit(found, layer, settings), _cut(found.distribution, inside)
            others = {"fit": fit, "error_model": found.error_model}
            fills.append(_layer_fill(distribution, layer, inside, found.status, **others))
        elif plan.status == settings.borrowing.chosen.name:  # it was planned to borrow
            reason = joint.failures.get(place, "the layers around it have no data")
            fills.append(_without_model(layer, inside, f"{NOT_FILLED}{reason}", None))
        else:
            fills.append(_alone(unit, place))
    errors = joint.errors and functools.partial(_errors, joint.errors, group.core, shape, inside)
    return UnitFill(fills, errors if settings.options.std else None, tuple(borrowed))
