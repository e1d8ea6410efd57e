"""The fill of one unit: a group of layers on one tile, under the plan. Nothing is decided here."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Array
from fieldfit.borrowing.fills import BorrowedLayer, borrow
from fieldfit.borrowing.groups import FEWEST_TO_FIT, Group
from fieldfit.borrowing.layer import NEIGHBOURS
from fieldfit.borrowing.parameters import Extent, Parameters
from fieldfit.errors import FieldfitError
from fieldfit.estimators import Vecchia
from fieldfit.estimators.problem import Outcome
from fieldfit.filling.drivers import DriverPlan, fill_driven
from fieldfit.filling.job import Settings
from fieldfit.filling.layer import Layer
from fieldfit.filling.layer_fill import (
    Draw,
    LayerFill,
    UnitFill,
    cut_to,
    kriged,
    layer_fill,
    without_model,
)
from fieldfit.filling.layer_plan import NOT_FILLED, LayerPlan
from fieldfit.filling.outages import Beyond
from fieldfit.filling.overlap import window_for, with_far_data
from fieldfit.filling.reader import Reading
from fieldfit.filling.stack_plan import GroupPlan, cube_of
from fieldfit.filling.tiling import Box, Tiling, box_of, within
from fieldfit.fitting.estimates import Estimates
from fieldfit.fitting.estimation import Recipe, named_method
from fieldfit.fitting.result import Fit
from fieldfit.sites import Grid


@dataclass(frozen=True, eq=False)
class Unit:
    """All that one task needs."""

    beyond: Beyond
    readings: Sequence[Reading]
    plans: Sequence[LayerPlan]
    """These two for each of the group's layers, those that only lend included."""
    group_plan: GroupPlan | DriverPlan | None
    settings: Settings
    tiling: Tiling
    tile: int

    @property
    def group(self) -> Group:
        return self.beyond.group


def _alone(unit: Unit, place: int) -> LayerFill:
    """One layer from its own values."""
    plan, settings, reading = unit.plans[place], unit.settings, unit.readings[place]
    trend, far, window = None, None, None

    def read(box: Box) -> Layer:
        return plan.survey.screened(reading.part(box), settings)

    if plan.estimates and plan.trend:
        assert isinstance(settings.sites, Grid)
        window = window_for(
            read, unit.tiling, unit.tile, settings.sites, plan.estimates.model, plan.trend.memory
        )
        layer, inside, trend = window.layer, window.inside, plan.trend.on(window.layer)
        if far := None if window.is_enough else plan.far:
            trend += far.mean(layer.grid)
    else:
        layer = read(unit.tiling.filled(unit.tile))
        inside = box_of(layer.targets.field.sites.shape)
    if plan.estimates is None:
        return without_model(layer, inside, plan.status, plan.constant)
    try:
        found, fit, draw = kriged(layer, inside, plan, trend, settings.options.std)
        if far and window:
            found = with_far_data(found, far, window, unit.tiling.reach)
        model = plan.estimates.model
        return layer_fill(
            found,
            layer,
            inside,
            plan.status,
            fit=fit,
            error_model=model,
            draw=draw,
            targets=layer.gaps,
        )
    except FieldfitError as error:
        if settings.is_field or settings.in_windows:
            raise
        return without_model(layer, inside, f"{NOT_FILLED}{error}", None)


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
    far, parameters = unit.beyond.on(unit.readings[0].box), None
    surveys = [*(one.survey for one in unit.plans), *far.surveys]
    readings = [*unit.readings, *far.readings]
    layers = [one.screened(own, settings) for one, own in zip(surveys, readings, strict=True)]
    shape = layers[0].targets.field.sites.shape
    inside = box_of(shape)
    if settings.in_windows:
        inside = within(unit.tiling.filled(unit.tile), unit.readings[0].box)
    if isinstance(unit.group_plan, DriverPlan):
        return fill_driven(layers, unit.plans, unit.group_plan, group, inside)
    if unit.group_plan:
        parameters = Parameters(Extent.WINDOW, unit.group_plan.parameters)
    cube = cube_of(layers, surveys, group, settings, parameters)
    joint = borrow(cube, settings.borrowing, settings.options.std)
    fills, borrowed = [], []
    for place in group.core:
        layer, plan, found = layers[place], unit.plans[place], joint.layers.get(place)
        borrowed.append(found is not None and plan.survey.failure is None)
        if found and borrowed[-1]:
            fit, distribution = _own_fit(found, layer, settings), cut_to(found.distribution, inside)
            others = {"fit": fit, "error_model": found.error_model}
            fills.append(layer_fill(distribution, layer, inside, found.status, **others))
        elif plan.status == settings.borrowing.chosen.name:  # it was planned to borrow
            reason = joint.failures.get(place, "the layers around it have no data")
            fills.append(without_model(layer, inside, f"{NOT_FILLED}{reason}", None))
        else:
            fills.append(_alone(unit, place))
    errors = joint.errors and functools.partial(_errors, joint.errors, group.core, shape, inside)
    return UnitFill(fills, errors if settings.options.std else None, tuple(borrowed))
