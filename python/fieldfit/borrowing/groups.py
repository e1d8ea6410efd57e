"""A stack cut into groups of layers, so that each layer borrows from a bounded set."""

import itertools
from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit.inputs.coordinates.axes import choose_axis
from fieldfit.inputs.coordinates.places import Coordinate
from fieldfit.inputs.source import Layers
from fieldfit.inputs.tables.keys import combined

_FEWEST_FILLED = 32  # layers in a group, each of which then has all the predictors it can use
_HALO = 4  # dates on either side, which screen off those beyond them


@dataclass(frozen=True, eq=False)
class Group:
    layers: list[int]
    """By their numbers in the stack."""
    core: range
    """The places of those that it fills. The others only lend."""
    quantities: Indices
    """Layers with the same number here are the same quantity at other times."""
    times: Array | None = None

    @classmethod
    def of_one(cls, layer: int) -> "Group":
        return cls([layer], range(1), np.zeros(1, np.intp))

    @property
    def filled(self) -> list[int]:
        return [self.layers[place] for place in self.core]


def time_line(layers: Layers) -> Coordinate | None:
    """The layers' times, or else their depths."""
    return next((one for one in layers.lines if one.role == "time"), next(iter(layers.lines), None))


def times_and_quantities(layers: Layers) -> tuple[Array | None, Indices]:
    """Of each layer. Without times, each is a quantity of its own."""
    if (line := time_line(layers)) is None:
        return None, np.arange(len(layers))
    others = [layers.keys[key].to_numpy() for key in layers.keys if key != layers.key_of(line)]
    return choose_axis(line).convert(line), combined(np.zeros(len(layers)), *others)


def groups_of(layers: Layers) -> list[Group]:
    """In the order of time, with all the quantities of a date together."""
    count, (times, quantities) = len(layers), times_and_quantities(layers)
    order, halo = np.arange(count), _HALO
    if times is not None:
        order = np.lexsort((quantities, times))
        halo *= min(int(quantities.max()) + 1, _FEWEST_FILLED // 4)
    edges = np.linspace(0, count, max(1, count // _FEWEST_FILLED) + 1).astype(int).tolist()
    groups = []
    for start, stop in itertools.pairwise(edges):
        first = max(0, start - halo)
        own, core = order[first : stop + halo], range(start - first, stop - first)
        own_times = None if times is None else times[own]
        groups.append(Group(own.tolist(), core, quantities[own], own_times))
    return groups
