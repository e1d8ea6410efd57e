"""What a stack's layers are like by themselves: their model, and each quantity's scale."""

from collections.abc import Mapping

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit._support.notices import holding
from fieldfit.borrowing.cube import Cube
from fieldfit.estimators import Vecchia
from fieldfit.inputs import Observations
from fieldfit.models import Model
from fieldfit.models.families import for_values, with_options
from fieldfit.models.treatment import Treatment, TreatmentOptions
from fieldfit.selection.choice import FEWEST_TO_COMPARE, select
from fieldfit.selection.comparison import Candidate, Comparison
from fieldfit.selection.scales import possible_scales
from fieldfit.sites import Design

_SITES_FOR_SCALES = 128 * 128


def _typical_task(cube: Cube, layers: Indices) -> tuple[Observations, Array, Design] | None:
    """The fullest of the layers with gaps, with its values, and the gaps of a typical one."""
    counts, gaps = cube.observed.sum(axis=1), cube.wanted.sum(axis=1)
    varied = [k for k in layers.tolist() if counts[k] > 1 and np.nanstd(cube.values[k])]
    if not varied:
        return None
    holed = sorted([k for k in varied if gaps[k]] or varied, key=lambda k: gaps[k])
    layer, shape = max(holed, key=lambda k: counts[k]), cube.sites.shape
    wanted = cube.wanted[holed[2 * len(holed) // 3]].reshape(shape)
    return cube.observations(layer), cube.values[layer].reshape(shape), Design(cube.sites, wanted)


def layer_model(cube: Cube) -> Model:
    if not (task := _typical_task(cube, np.arange(len(cube)))):
        return Candidate().template
    return select(*task, False, cube.numerics, None, named=cube.method).chosen.template


def _best_scale(
    cube: Cube, layers: Indices, scales: list[Treatment], local: bool | None
) -> Treatment:
    has_gaps = cube.wanted[layers].any() or not cube.wanted.any()
    task = _typical_task(cube, layers) if len(scales) > 1 and has_gaps else None
    if task is None or task[0].n < FEWEST_TO_COMPARE:
        return scales[0]
    with holding():
        comparison = Comparison(*task, Vecchia(), cube.numerics)
        plain = Candidate(trend=task[0].trend.kind)
        return comparison.best_scale(scales, lambda scale: (scale, plain), local)[0]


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
    part, found = cube.cropped(np.arange(len(cube)), _SITES_FOR_SCALES), {}
    for quantity, values in typical.items():
        scales = possible_scales(values, options[quantity], cube.noise is not None)
        layers = np.flatnonzero(part.quantities == quantity)
        found[quantity] = _best_scale(part, layers, scales, options[quantity].local)
    return found
