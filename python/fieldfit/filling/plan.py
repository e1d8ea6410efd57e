"""Planning: every check, warning and choice that depends on the values, each made once."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit.borrowing.groups import Group
from fieldfit.errors import InputError
from fieldfit.filling.bits import Bits
from fieldfit.filling.drivers import plan_drivers, with_account
from fieldfit.filling.job import Job, Settings
from fieldfit.filling.layer_plan import LayerPlan, plan_layer
from fieldfit.filling.outages import Beyond, beyond
from fieldfit.filling.reader import Reader, Reading
from fieldfit.filling.runner import Runner
from fieldfit.filling.sample import Sample, sample_block, stride_of
from fieldfit.filling.stack_plan import (
    borrowed_status,
    choose_borrowing,
    choose_for_all,
    fuller,
    plan_group,
    share_model,
    task_of,
    typical_values,
)
from fieldfit.filling.survey import CHANGED, Survey, survey_block, survey_layer, with_limits
from fieldfit.inputs.field import Labels
from fieldfit.sites import Grid

_SHARED_LAYERS = 6  # their mean parameters err far less than layers differ


@dataclass(frozen=True, eq=False)
class Plan:
    """Under a lazy runner, each part stands for a task that has yet to run."""

    settings: Any
    """The job's, with any shared model and the way to borrow."""
    layers: list[Any]
    """A `LayerPlan` for each."""
    groups: list[Any]
    """A `GroupPlan` for each that borrows in windows, a `DriverPlan` for each table of series, and
    otherwise `None`."""
    beyond: list[Any]
    """A `Beyond` for each group."""
    reader: Reader
    """For the units."""


def _block_readings(job: Job, reader: Reader) -> Any:
    for layer in range(reader.count):
        reading = reader.reading(layer)
        yield from map(reading.part, job.settings.blocks.cores) if job.tiling else [reading]


def _absent(surveys: Sequence[Survey], settings: Settings) -> list[Bits]:
    assert settings.absences
    return settings.absences.left([one.seen for one in surveys], settings.blocks)


def _surveys(job: Job, runner: Runner, reader: Reader) -> list[Any]:
    settings, count = job.settings, len(job.settings.blocks.cores)
    tasks = ((reading, settings) for reading in _block_readings(job, reader))
    parts = runner.map("Reading", survey_block, tasks, reader.count * count)

    def quantity(layer: int) -> Labels:
        """Only its name and its units, which are cheap to send."""
        labels, own = Labels(), reader.stack.field_of(layer).labels
        labels.name, labels.units = own.name, own.units
        return labels

    surveys = [
        runner.call(
            survey_layer, parts[k * count : (k + 1) * count], name, quantity(k), settings, keep=True
        )
        for k, name in enumerate(job.names)
    ]
    if not (settings.limits or settings.absences):
        return surveys
    absent = runner.call(_absent, surveys, settings) if settings.absences else [None] * len(surveys)
    return [
        runner.call(with_limits, one, settings, 1.0, absent[k], keep=True)
        for k, one in enumerate(surveys)
    ]


def _sample(
    job: Job, runner: Runner, reader: Reader, layers: list[int], surveys: list[Any], far: Any = None
) -> Any:
    settings, readings = job.settings, [reader.reading(k) for k in layers]
    cells = job.sampled_cells(len(layers))
    blocks = job.blocks(cells)
    if len(blocks.cores) == 1:
        return readings
    assert isinstance(settings.sites, Grid)
    stride = stride_of(settings.sites, cells)
    tasks = (
        (
            [one.part(core) for one in readings],
            [runner.call(Survey.near, surveys[k], core) for k in layers],
            settings,
            stride,
            far,
        )
        for core in blocks.cores
    )
    return runner.reduce("Sampling", sample_block, tasks, len(blocks.cores), Sample.merged)


def _pair(first: Any, second: Any) -> tuple[Any, Any]:
    return first, second


def _shared(job: Job, runner: Runner, reader: Reader, surveys: list[Any]) -> Any:
    """The settings, with a model from a few layers spread through the stack."""

    def sampled(layer: int) -> Any:
        return runner.call(_pair, _sample(job, runner, reader, [layer], surveys), surveys[layer])

    count = reader.count
    spread = np.linspace(0, count - 1, min(count, _SHARED_LAYERS)).astype(int).tolist()
    rest, spare = [k for k in range(count) if k not in spread], None
    if rest:
        spare = functools.reduce(functools.partial(runner.call, fuller), map(sampled, rest))
    typical = runner.call(typical_values, surveys, np.zeros(count, np.intp))
    task = list(map(sampled, spread)), spare, typical, job.settings
    return runner.search("Fitting one model for all", share_model, *task)


def _choices(job: Job, runner: Runner, reader: Reader, surveys: list[Any]) -> dict[int, Any]:
    """By layer. The dates of one quantity that are filled alone share one choice of a model."""
    settings, found = job.settings, dict[int, Any]()
    if settings.is_field or settings.model or settings.sites.dimension == 1:
        return found
    quantities = Group.of_all(reader.stack.layers).quantities
    typical = runner.call(typical_values, surveys, quantities)
    for quantity in np.flatnonzero(np.bincount(quantities) > _SHARED_LAYERS).tolist():
        layers = np.flatnonzero(quantities == quantity)
        some = layers[
            np.linspace(0, len(layers) - 1, _SHARED_LAYERS // 2 + 2).astype(int)[1:-1]
        ].tolist()
        sampled = [
            runner.call(_pair, _sample(job, runner, reader, [k], surveys), surveys[k]) for k in some
        ]
        task = (
            sampled,
            runner.call(operator.getitem, typical, quantity),
            settings.for_layer(job.bounds[some[0]]),
        )
        found |= dict.fromkeys(
            layers.tolist(), runner.search("Choosing a model", choose_for_all, *task)
        )
    return found


def _borrowing(job: Job, runner: Runner, reader: Reader, surveys: list[Any], settings: Any) -> Any:
    """The settings, with the way to borrow that suits the middle group."""
    group = job.groups[len(job.groups) // 2]
    quantities = (stack := Group.of_all(reader.stack.layers)).quantities
    typical = runner.call(typical_values, surveys, quantities)
    options = job.settings.options
    treatments = {
        quantity: options.replace(bounds=bounds).treatment
        for quantity, bounds in zip(quantities.tolist(), job.bounds, strict=True)
    }
    sample, own = (
        _sample(job, runner, reader, group.layers, surveys),
        [surveys[k] for k in group.layers],
    )
    task = (
        sample,
        own,
        group,
        typical,
        treatments,
        runner.call(task_of, surveys, stack, settings),
        settings,
    )
    return runner.search("Choosing how to borrow", choose_borrowing, *task)


def _checksum(reading: Reading) -> int:
    return reading.layer.checksum()


def _together(checksums: list[int]) -> tuple[int, ...]:
    return tuple(checksums)


def _if_unchanged(plan: LayerPlan, layer: int, found: tuple[int, ...]) -> LayerPlan:
    count = len(plan.survey.checksums)
    if found[layer * count : (layer + 1) * count] != plan.survey.checksums:
        raise InputError(CHANGED)
    return plan


def make_plan(job: Job, runner: Runner) -> Plan:
    reader, settings, in_windows = runner.reader(job), job.settings, job.settings.in_windows
    surveys = _surveys(job, runner, reader)
    if job.is_shared or job.may_borrow or in_windows:
        reader = runner.reader(job, after=surveys)
    if job.is_shared:
        settings = _shared(job, runner, reader, surveys)
    borrows = job.may_borrow and not job.settings.has_drivers
    if borrows:
        settings = _borrowing(job, runner, reader, surveys, settings)
    if job.is_shared or borrows:
        reader = runner.reader(job, after=settings)
    sample = functools.partial(_sample, job, runner, reader, surveys=surveys)

    groups: list[Any] = [None] * len(job.groups)
    far: list[Any] = list(map(Beyond, job.groups))
    if borrows and len(far) > 1 and job.groups[0].times is not None:
        stack = Group.of_all(reader.stack.layers)
        every = runner.call(beyond, job.groups, stack, surveys, job.reader, keep=True)
        far = [runner.call(operator.getitem, every, k) for k in range(len(far))]
    if borrows and in_windows:
        tasks: Any = (
            (sample(one.layers, far=own), [surveys[k] for k in one.layers], own, settings)
            for one, own in zip(job.groups, far, strict=True)
        )
        groups = runner.map("Fitting", plan_group, tasks, len(groups))

    choices = {} if job.may_borrow or job.is_shared else _choices(job, runner, reader, surveys)

    def task(layer: int) -> tuple[Any, ...]:
        survey, borrowed = surveys[layer], None
        if borrows:
            group = groups[job.places[layer][0]]
            borrowed = runner.call(borrowed_status, layer, survey, settings, group)
        own = runner.call(Settings.for_layer, settings, job.bounds[layer], choices.get(layer))
        return [] if isinstance(borrowed, str) else sample([layer]), survey, own, borrowed

    layers = runner.map("Fitting", plan_layer, map(task, range(reader.count)), reader.count)
    if job.settings.has_drivers:
        tasks = (
            (sample(one.layers), [layers[k] for k in one.layers], one, job.names, settings)
            for one in job.groups
        )
        groups = runner.map("Choosing drivers", plan_drivers, tasks, len(groups))
        settings = runner.call(with_account, settings, groups)
    if in_windows and job.is_lazy:  # the plan is kept, and its tiles may be computed much later
        blocks = _block_readings(job, runner.reader(job, after=layers))
        found = runner.call(_together, [runner.call(_checksum, one) for one in blocks])
        layers = [runner.call(_if_unchanged, one, k, found) for k, one in enumerate(layers)]
    return Plan(
        settings, layers, groups, far, runner.reader(job, after=layers) if in_windows else reader
    )


def check_unchanged(job: Job, plan: Plan, runner: Runner) -> None:
    """Read everything once more, and refuse an input that is no longer what was planned for."""
    before = [checksum for one in plan.layers for checksum in one.survey.checksums]
    tasks = ((reading,) for reading in _block_readings(job, plan.reader))
    if runner.map("Checking the input", _checksum, tasks, len(before)) != before:
        raise InputError(CHANGED)
