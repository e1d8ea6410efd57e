"""Pictures of a stack's fill."""

import dataclasses
from typing import Any

import numpy as np

from fieldfit._support.notices import holding
from fieldfit.errors import InputError
from fieldfit.filling import Filled, fill
from fieldfit.inputs.matching import OnSites, on_sites
from fieldfit.inputs.reading import whole_source
from fieldfit.inputs.redating import redated, targets_of
from fieldfit.plot.canvas import with_units
from fieldfit.plot.fields import maps, period_of
from fieldfit.prediction.distributions import Prediction
from fieldfit.predictors import Alone


def layers(values: Any, filled: Filled, *, at: Any = None, figure: Any = None) -> Any:
    """Draw the data, fill and errors of the layer that has most both of data and of gaps.

    Where the layers borrowed, one more panel shows what that changed: the fill less that of the
    layer alone.

    Parameters
    ----------
    values
        The stack, as it was given to `fill`.
    filled
        From `fill`.
    at
        The targets, if any were given there.
    figure
        The matplotlib figure to draw in, by default a new one.
    """
    source = whole_source(values)
    if source is None or not source.layers():
        raise InputError("layers draws a stack; for one field, use maps")
    stack, at = redated(source.stack(), at)
    layout, shown = stack if at is None else targets_of(stack, at), [*stack.indices().values()]
    seen = np.array([np.isfinite(stack.values(k)).mean() for k in shown])
    layer = shown[int(np.argmax(seen * (1.01 - seen)))]

    def own(result: Any) -> OnSites:
        return OnSites(on_sites("the fill", layout.part_of_result(result, layer), layout.field))

    view = filled.view
    one = Prediction(
        own(filled.mean),
        None if filled.std is None else own(filled.std),
        view=view and (lambda function: own(view(function))),
    )
    data = dataclasses.replace(stack.field_of(layer), values=stack.values(layer))
    target, choice, alone = None if at is None else layout.field, filled.selection, None
    if hasattr(choice, "dask"):
        choice = choice.compute()
    period = period_of(filled)
    if choice and not (period or isinstance(choice.chosen, Alone)) and seen.max() > 0:
        with holding():
            alone = fill(
                data, choice.template, at=target, std=False, method="vecchia", outliers="ignore"
            ).mean
    figure = maps(data, one, at=target, figure=figure, alone=alone, circular=period)
    title = with_units(stack.layers.labels()[layer], None)
    title = f"Layer {title}" if title.isdecimal() else title
    figure.suptitle(title if alone is None else f"{title}: {choice.chosen.name}")
    return figure
