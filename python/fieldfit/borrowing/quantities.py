"""What a stack's layers are like by themselves: their model, and each quantity's scale."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit._support.executors import side_by_side
from fieldfit._support.notices import holding
from fieldfit.borrowing.cube import Cube
from fieldfit.estimators import Vecchia
from fieldfit.inputs import Observations
from fieldfit.models import Model
from fieldfit.models.families import for_values, with_options
from fieldfit.models.treatment import Treatment, TreatmentOptions
from fieldfit.prediction.scores import Validation
from fieldfit.selection.choice import FEWEST_TO_COMPARE, select
from fieldfit.selection.comparison import Candidate, Comparison, best_scale
from fieldfit.selection.scales import possible_scales
from fieldfit.sites import Design

_SITES_FOR_SCALES = 128 * 128
_VALUES_FOR_SCALES, _MOST_FOR_SCALES = 8000, 8  # and the most layers


def _tasks(cube: Cube, layers: Indices) -> Iterator[tuple[Observations, Array, Design]]:
    """The layers with gaps, the fullest first, with their values and the gaps of a typical one."""
    counts, gaps, shape = cube.observed.sum(axis=1), cube.wanted.sum(axis=1), cube.sites.shape
    varied = [k for k in layers.tolist() if counts[k] > 1 and np.nanstd(cube.values[k])]
    varied = [k for k in varied if not cube.thin[k]] or varied
    holed = sorted([k for k in varied if gaps[k]] or varied, key=lambda k: gaps[k])
    for layer in sorted(holed, key=lambda k: -counts[k]):
        wanted = Design(cube.sites, cube.wanted[holed[2 * len(holed) // 3]].reshape(shape))
        yield cube.observations(layer), cube.values[layer].reshape(shape), wanted


def layer_model(cube: Cube) -> Model:
    if not (task := next(_tasks(cube, np.arange(len(cube))), None)):
        return Candidate().template
    return select(*task, False, cube.numerics, None, named=cube.method).chosen.template


def _best_scale(cube: Cube, layers: Indices, scales: list[Treatment]) -> Treatment:
    """On several layers if they are small, since one would decide it by chance."""
    if len(scales) == 1 or (cube.wanted.any() and not cube.wanted[layers].any()):
        return scales[0]
    count = int(
        np.clip(_VALUES_FOR_SCALES // (cube.sites.size * len(cube.series())), 1, _MOST_FOR_SCALES)
    )
    tasks = [
        k for k in itertools.islice(_tasks(cube, layers), count) if k[0].n >= FEWEST_TO_COMPARE
    ]
    comparisons = [Comparison(*one, Vecchia(), cube.numerics) for one in tasks]

    def scores(scale: Treatment) -> Validation | None:
        parts = [
            one.on_scale((scale, Candidate(trend=one.data.trend.kind)), False)
            for one in comparisons
        ]
        return (
            Validation.joined(found)
            if parts and len(found := [*filter(None, parts)]) == len(parts)
            else None
        )

    with holding():
        return best_scale(scales, scores)[0]


def scales_of(
    cube: Cube,
    model: Model | None,
    options: Mapping[int, TreatmentOptions],
    typical: Mapping[int, Array],
) -> dict[int, Treatment]:
    """The transform and the bounds of each quantity, to suit its `typical` values in the stack.

    Without a model they are chosen on the cube, as for one field.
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
    part = cube.cropped(np.arange(len(cube)), _SITES_FOR_SCALES)

    def scale(quantity: int) -> Treatment:
        scales = possible_scales(typical[quantity], options[quantity], cube.noise is not None)
        return _best_scale(part, np.flatnonzero(part.quantities == quantity), scales)

    return dict(zip(typical, side_by_side(scale, list(typical)), strict=True))
