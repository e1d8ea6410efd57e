"""Pictures of a stack's fill."""

import dataclasses
from typing import Any

import numpy as np

from fieldfit.errors import InputError
from fieldfit.filling import Filled
from fieldfit.inputs.matching import OnSites, on_sites
from fieldfit.inputs.reading import locate_layers, source_of
from fieldfit.plot.canvas import with_units
from fieldfit.plot.fields import maps
from fieldfit.prediction.kriging import Prediction


def layers(values: Any, filled: Filled, *, at: Any = None, figure: Any = None) -> Any:
    """Of a stack, the layer with most both of data and of gaps: its data, fill and errors.

    `filled` is from `fill`, with `at` if that was given there.
    """
    source = source_of(values)
    if source is None or not source.layers():
        raise InputError("layers draws a stack; for one field, use maps")
    stack = source.stack()
    layout = stack if at is None else locate_layers(at, stack)
    seen = np.array([np.isfinite(stack.values(k)).mean() for k in range(len(stack.layers))])
    layer = int(np.argmax(seen * (1.01 - seen)))
    mean, std = (
        None
        if one is None
        else OnSites(on_sites("the fill", layout.part(one, layer), layout.field))
        for one in filled
    )
    data = dataclasses.replace(stack.field, values=stack.values(layer))
    figure = maps(
        data, Prediction(mean, std), at=None if at is None else layout.field, figure=figure
    )
    figure.suptitle(with_units(stack.layers.labels()[layer], None))
    return figure
