"""What a stack's layers are like by themselves: their model, and each quantity's scale."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from fieldfit import policy
from fieldfit._support.checks import Array, Indices
from fieldfit._support.executors import side_by_side
from fieldfit._support.notices import holding
from fieldfit.estimators.likelihood import QuickVecchia
from fieldfit.models import Model
from fieldfit.models.families import for_values, with_options
from fieldfit.models.treatment import Treatment, TreatmentOptions
from fieldfit.observations import Observations
from fieldfit.prediction.scores import Validation
from fieldfit.predictors import Layers
from fieldfit.selection.choice import select
from fieldfit.selection.comparison import Candidate, best_scale
from fieldfit.selection.field_comparison import FieldComparison
from fieldfit.selection.scales import possible_scales, with_distribution
from fieldfit.sites import Design
from fieldfit.solvers.base import FEW_NEIGHBOURS

_SITES_FOR_SCALES = 72 * 72
_VALUES_FOR_SCALES, _MOST_FOR_SCALES = 8000, 8  # and the most layers


def _tasks(data: Layers, layers: Indices) -> Iterator[tuple[Observations, Array, Design]]:
    """Yield the layers with gaps, the fullest first, each with the gaps of a typical one."""
    counts, gaps, shape = data.observed.sum(axis=1), data.wanted.sum(axis=1), data.sites.shape
    varied = [k for k in layers.tolist() if counts[k] > 1 and np.nanstd(data.values[k])]
    varied = [k for k in varied if not data.thin[k]] or varied
    holed = sorted([k for k in varied if gaps[k]] or varied, key=lambda k: gaps[k])
    for layer in sorted(holed, key=lambda k: -counts[k]):
        wanted = Design(data.sites, data.wanted[holed[2 * len(holed) // 3]].reshape(shape))
        yield data.observations(layer), data.values[layer].reshape(shape), wanted


def layer_model(data: Layers, has_barriers: bool) -> Model:
    if not (task := next(_tasks(data, np.arange(len(data))), None)):
        return Candidate().template
    first = task[0].among(data.ground) if has_barriers else task[0]
    return select(first, *task[1:], False, data.numerics, None, named=data.method).chosen.template


def _best_scale(data: Layers, layers: Indices, scales: list[Treatment]) -> Treatment:
    """Choose a transform. Small layers are taken together, since one would decide by chance."""
    if len(scales) == 1 or (data.wanted.any() and not data.wanted[layers].any()):
        return scales[0]
    room = _VALUES_FOR_SCALES // (data.sites.size * len(data.series()))
    tasks = itertools.islice(_tasks(data, layers), int(np.clip(room, 1, _MOST_FOR_SCALES)))
    quick = QuickVecchia(FEW_NEIGHBOURS, tolerance=0.5)
    comparisons = [
        FieldComparison(*task, quick, data.numerics)
        for task in tasks
        if task[0].n >= policy.FEWEST_TO_COMPARE
    ]

    def scores(scale: Treatment) -> Validation | None:
        parts = [
            k.on_scale((scale, Candidate(trend=k.data.trend.kind)), False) for k in comparisons
        ]
        scored = [part for part in parts if part]
        return Validation.joined(scored) if parts and len(scored) == len(parts) else None

    with holding():
        return best_scale(scales, scores)[0]


def scales_of(
    data: Layers,
    model: Model | None,
    options: Mapping[int, TreatmentOptions],
    typical: Mapping[int, Array],
) -> dict[int, Treatment]:
    """Give each quantity a transform and bounds that suit its `typical` values in the stack.

    Without a model they are chosen on the data, as for one field.
    """
    if model:
        return {
            quantity: (
                for_values(model, options[quantity], values)
                if values.size
                else with_options(model, options[quantity])
            ).treatment
            for quantity, values in typical.items()
        }
    part = data.crop(_SITES_FOR_SCALES)

    def scale(quantity: int) -> Treatment:
        scales = possible_scales(typical[quantity], options[quantity], data.noise is not None)
        best = _best_scale(part, np.flatnonzero(part.quantities == quantity), scales)
        return with_distribution(best, typical[quantity], options[quantity], data.noise is not None)

    return dict(zip(typical, side_by_side(scale, list(typical)), strict=True))
