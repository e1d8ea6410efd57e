"""A stack in memory, filled layer by layer or in windows that borrow."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit._support.executors import run_tasks
from fieldfit._support.memory import reserve
from fieldfit._support.notices import warn
from fieldfit._support.progress import steps
from fieldfit.errors import InputError
from fieldfit.filling.filled import Filled
from fieldfit.filling.joint.choice import Borrowing
from fieldfit.filling.joint.windows import (
    Window,
    WindowFill,
    choose_on,
    fill_window,
    typical,
    windows_of,
)
from fieldfit.filling.layers import NOT_FILLED, Job, Layer, fill_layer
from fieldfit.inputs.source import Layout
from fieldfit.models import Model
from fieldfit.prediction.laws import Law
from fieldfit.prediction.targets import wrapped

_MOST_WARNINGS = 10
_BYTES_PER_VALUE = 120  # the data, their fits, the fills with their errors, and what samples need


def report_failures(job: Job, words: Sequence[str]) -> None:
    failed = {k: word for k, word in enumerate(words) if word.startswith(NOT_FILLED)}
    if failed and len(failed) == len(words):
        raise InputError(
            f"none of the {len(words)} slices could be filled; the first was {words[0]}"
        )
    labels = job.stack.layers.labels()
    for k, word in list(failed.items())[:_MOST_WARNINGS]:
        label = f" ({labels[k]})" if labels and labels[k] not in (str(k), str(k + 1), "") else ""
        warn(f"slice {k + 1}{label}, of {len(failed)} that failed, was {word}")


def _draw(
    layout: Layout,
    parts: Sequence[WindowFill],
    order: Indices,
    count: int,
    rng: np.random.Generator,
) -> Any:
    drawn = [layer for part in parts for layer in part.draw(count, rng)]
    return layout.wrap(np.stack([drawn[k] for k in order], axis=1))


def _view(layout: Layout, laws: Sequence[Law], function: Callable[[Law], Array]) -> Any:
    return layout.wrap(np.array([function(law) for law in laws]))


def _one_by_one(job: Job, model: Model | None, executor: Any) -> list[WindowFill]:
    tasks = [(job.layer(k), job.stack.values(k), model) for k in range(len(job))]
    ended = dict(run_tasks(fill_layer, tasks, executor, "Layers"))
    return [WindowFill([ended[k][0]], [ended[k][1]]) for k in range(len(job))]


def _together(
    job: Job, windows: list[Window], model: Model | None, executor: Any
) -> tuple[list[WindowFill], Borrowing]:
    def content(window: Window) -> tuple[Window, list[Layer], list[Array]]:
        numbers = window.layers.tolist()
        return window, [job.layer(k) for k in numbers], [job.stack.values(k) for k in numbers]

    contents = [content(window) for window in windows]
    with steps("Choosing how to borrow", 1):
        borrowing = choose_on(*contents[typical(windows)], model)
    ended = dict(
        run_tasks(fill_window, [(*one, model, borrowing) for one in contents], executor, "Layers")
    )
    return [ended[k] for k in range(len(windows))], borrowing


def fill_in_memory(job: Job, model: Model | None, executor: Any) -> Filled:
    cells = len(job) * job.layout.field.sites.size
    reserve(_BYTES_PER_VALUE * cells, f"filling {len(job):,} layers", "Back the stack with Dask")
    order, borrowing = np.arange(len(job)), None
    if job.borrows(model):
        windows = windows_of(job.stack.layers)
        parts, borrowing = _together(job, windows, model, executor)
        order = np.argsort(np.concatenate([window.layers[window.core] for window in windows]))
    else:
        parts = _one_by_one(job, model, executor)
    fills, words = (
        [one for part in parts for one in part.fills],
        [one for part in parts for one in part.words],
    )
    fills, words = [fills[k] for k in order], [words[k] for k in order]
    report_failures(job, words)
    std = np.array([one.std for one in fills]) if job.options.std else None
    return Filled(
        *wrapped(job.layout.wrap, np.array([one.mean for one in fills]), std),
        selection=borrowing,
        slices=job.stack.per_layer(np.array(words, object)),
        fits={job.index(k): one.fit for k, one in enumerate(fills) if one.fit},
        draw=functools.partial(_draw, job.layout, parts, order),
        view=functools.partial(_view, job.layout, [one.law for one in fills]),
    )
