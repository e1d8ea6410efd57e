"""A Dask-backed stack, filled when it is computed: layer by layer, or window by window."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, real_array
from fieldfit._support.extras import require
from fieldfit._support.notices import holding, warn
from fieldfit._support.workers import Memo, as_task
from fieldfit.errors import FieldfitError
from fieldfit.filling.field import Decision, FieldFill
from fieldfit.filling.filled import Filled
from fieldfit.filling.joint.choice import Borrowing
from fieldfit.filling.joint.windows import Window, choose_on, fill_window, typical, windows_of
from fieldfit.filling.layers import NOT_FILLED, Job, Layer, fill_layer, status_of
from fieldfit.inputs.placement import Placement
from fieldfit.models import Model
from fieldfit.prediction.targets import wrapped


def _on_sites(layer: Layer, stored: Array) -> Array:
    return layer.field.labels.unwrap("values", real_array("values", stored))


def _warn_of(status: str) -> None:
    if status.startswith(NOT_FILLED):
        warn(f"a slice was {status}; .slices says which")


def _as_stored(layer: Layer, filled: FieldFill) -> Array:
    """The mean and the standard deviation."""
    labels = layer.field.labels
    assert isinstance(labels, Placement)
    return labels.from_sites(
        np.array([filled.mean, filled.mean if filled.std is None else filled.std])
    )


def _decide(layer: Layer, model: Model | None, stored: Array) -> tuple[Decision | None, str]:
    try:
        fit = layer.filler(_on_sites(layer, stored)).fit(model)[0]
    except FieldfitError as error:
        _warn_of(status := f"{NOT_FILLED}{error}")
        return None, status
    return Decision.of(fit) if fit else None, status_of(fit)


def _predict(layer: Layer, stored: Array, decided: tuple[Decision | None, str]) -> Array:
    (decision, status), values = decided, _on_sites(layer, stored)
    filled = layer.unfilled(values)
    if not status.startswith(NOT_FILLED):
        options = decision.applied(layer.options) if decision else layer.options
        with holding():  # the fit has given them
            again = dataclasses.replace(layer, options=options)
            filled, status = fill_layer(again, values, decision.model if decision else None)
        _warn_of(status)
    return _as_stored(layer, filled)


def _choose(
    window: Window, layers: list[Layer], model: Model | None, stored: list[Array]
) -> Borrowing:
    return choose_on(window, layers, list(map(_on_sites, layers, stored)), model)


def _borrow(
    window: Window,
    layers: list[Layer],
    model: Model | None,
    stored: list[Array],
    borrowing: Borrowing,
) -> tuple[Array, list[str]]:
    done = fill_window(window, layers, list(map(_on_sites, layers, stored)), model, borrowing)
    for word in done.words:
        _warn_of(word)
    return np.array([_as_stored(layers[0], one) for one in done.fills]), done.words


class _Graph:
    """Searches are made once, however often and in whatever parts the result is computed."""

    def __init__(self, job: Job, model: Model | None) -> None:
        self.job, self.model, self.stored = job, model, job.stack.delayed_layers()
        self._dask, self._memo = require("dask", "dask"), Memo()

    def _task(self, name: str, function: Callable[..., Any], *fixed: Any) -> Any:
        task = functools.partial(as_task, function, *fixed)
        return self._dask.delayed(task, name=f"{name}-{self._memo.token}")

    def _search(self, name: str, function: Callable[..., Any], *fixed: Any) -> Any:
        return self._task(name, self._memo.recall, name, function, *fixed)

    def one_by_one(self) -> tuple[list[Any], list[Any], None]:
        """For each layer, its fill and its status."""
        fills, words = [], []
        for k, stored in enumerate(self.stored):
            layer = self.job.layer(k)
            decided = self._search(f"fit-{k}", _decide, layer, self.model)(stored)
            fills.append(self._task(f"fill-{k}", _predict, layer)(stored, decided))
            words.append(decided[1])
        return fills, words, None

    def together(self) -> tuple[list[Any], list[Any], Any]:
        """The same, and the choice."""

        def content(window: Window) -> tuple[tuple[Any, ...], list[Any]]:
            numbers = window.layers.tolist()
            layers = [self.job.layer(k) for k in numbers]
            return (window, layers, self.model), [self.stored[k] for k in numbers]

        windows = windows_of(self.job.stack.layers)
        fixed, stored = content(windows[typical(windows)])
        borrowing = self._search("choose", _choose, *fixed)(stored)
        fills, words = [None] * len(self.job), [None] * len(self.job)
        for number, window in enumerate(windows):
            fixed, stored = content(window)
            done = self._task(f"borrow-{number}", _borrow, *fixed)(stored, borrowing)
            for place, k in enumerate(window.layers[window.core].tolist()):
                fills[k], words[k] = done[0][place], done[1][place]
        return fills, words, borrowing


def _as_array(word: str) -> Any:
    return np.array([word], object)


def fill_lazily(job: Job, model: Model | None) -> Filled:
    dask, arrays = require("dask", "dask"), require("dask.array", "dask")
    graph, stack, labels = _Graph(job, model), job.stack, job.stack.field.labels
    assert isinstance(labels, Placement)
    fills, words, borrowing = graph.together() if job.borrows(model) else graph.one_by_one()
    mean, std = arrays.stack(
        [arrays.from_delayed(one, (2, *labels.shape), float) for one in fills], axis=1
    )
    words = [arrays.from_delayed(dask.delayed(_as_array)(one), (1,), object) for one in words]
    return Filled(
        *wrapped(stack.assemble, mean, std if job.options.std else None),
        selection=borrowing,
        slices=stack.per_layer(arrays.concatenate(words)),
    )
