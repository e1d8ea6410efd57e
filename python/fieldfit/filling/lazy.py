"""A Dask-backed stack, filled layer by layer when it is computed."""

import dataclasses
import functools
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, real_array
from fieldfit._support.extras import require
from fieldfit._support.notices import holding, warn
from fieldfit._support.workers import Memo, as_task
from fieldfit.errors import FieldfitError
from fieldfit.filling.field import Decision
from fieldfit.filling.filled import Filled
from fieldfit.filling.layers import NOT_FILLED, Job, Layer, fill_layer, status_of
from fieldfit.inputs.arrays import ArrayStack
from fieldfit.inputs.placement import Placement
from fieldfit.models import Model
from fieldfit.prediction.targets import wrapped


def _on_sites(layer: Layer, stored: Array) -> Array:
    return layer.field.labels.unwrap("values", real_array("values", stored))


def _warn_of(status: str) -> None:
    if status.startswith(NOT_FILLED):
        warn(f"a slice was {status}; .slices says which")


def _decide(layer: Layer, model: Model | None, stored: Array) -> tuple[Decision | None, str]:
    try:
        fit = layer.filler(_on_sites(layer, stored)).fit(model)[0]
    except FieldfitError as error:
        _warn_of(status := f"{NOT_FILLED}{error}")
        return None, status
    return Decision.of(fit) if fit else None, status_of(fit)


def _predict(layer: Layer, stored: Array, decided: tuple[Decision | None, str]) -> Array:
    """The mean and the standard deviation, laid out like the targets."""
    (decision, status), values = decided, _on_sites(layer, stored)
    filled = layer.unfilled(values)
    if not status.startswith(NOT_FILLED):
        options = decision.applied(layer.options) if decision else layer.options
        with holding():  # the fit has given them
            again = dataclasses.replace(layer, options=options)
            filled, status = fill_layer(again, values, decision.model if decision else None)
        _warn_of(status)
    return np.array([filled.mean, filled.mean if filled.std is None else filled.std])


def _status(decided: tuple[Decision | None, str]) -> Any:
    return np.array([decided[1]], object)


def fill_lazily(job: Job, stack: ArrayStack, model: Model | None) -> Filled:
    """Each layer is fitted once, however often and in whatever parts the result is computed."""
    dask, arrays = require("dask", "dask"), require("dask.array", "dask")
    labels, memo = stack.labels, Memo()
    results, words = [], []
    for k, stored in enumerate(stack.delayed_layers()):
        layer = job.layer(k)
        decide = functools.partial(as_task, memo.recall, f"fit {k}", _decide, layer, model)
        decided = dask.delayed(decide, name=f"fit-{memo.token}-{k}")(stored)
        predict = functools.partial(_laid_out, labels, layer)
        both = dask.delayed(predict, name=f"fill-{memo.token}-{k}")(stored, decided)
        results.append(arrays.from_delayed(both, (2, *labels.shape), float))
        words.append(arrays.from_delayed(dask.delayed(_status)(decided), (1,), object))
    mean, std = arrays.stack(results, axis=1).reshape(2, *stack.layers.shape, *labels.shape)
    return Filled(
        *wrapped(stack.assemble, mean, std if job.options.std else None),
        slices=stack.per_layer(arrays.concatenate(words)),
    )


def _laid_out(labels: Placement, layer: Layer, stored: Array, decided: Any) -> Array:
    return labels.from_sites(as_task(_predict, layer, stored, decided))
