"""The dates beyond a group of layers that it needs, where an outage runs over its edge."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldfit.borrowing.groups import Group, thin_layers
from fieldfit.filling.reader import Reader, Reading
from fieldfit.filling.survey import Survey
from fieldfit.filling.tiling import Box

_ENOUGH = 3  # dates with data on each side


@dataclass(frozen=True, eq=False)
class Beyond:
    """These layers are read only by the tasks that need them, also on Dask."""

    group: Group
    """With them at its end."""
    readings: Sequence[Reading] = ()
    surveys: Sequence[Survey] = ()

    def on(self, box: Box) -> "Beyond":
        if not self.readings or box == self.readings[0].box:
            return self
        readings = [one.part(box) for one in self.readings]
        return Beyond(self.group, readings, [one.near(box) for one in self.surveys])


def beyond(
    groups: Sequence[Group], stack: Group, surveys: Sequence[Survey], reader: Reader
) -> list[Beyond]:
    """For each group. `stack` has all the layers, in their own order."""
    assert stack.times is not None
    counts = np.array([0 if one.failure else one.count for one in surveys])
    thin, times, found = thin_layers(counts, stack.quantities), stack.times, []
    for group in groups:
        more: list[int] = []
        for quantity in np.unique(group.quantities):
            own = stack.quantities == quantity
            if not (empty := [times[k] for k in group.filled if own[k] and thin[k]]):
                continue
            full = np.flatnonzero(own & ~thin)
            full = full[np.argsort(times[full], kind="stable")]
            more += full[times[full] < min(empty)][-_ENOUGH:].tolist()
            more += full[times[full] > max(empty)][:_ENOUGH].tolist()
        more = sorted(set(more) - set(group.layers))
        layers = group.layers + more
        wider = dataclasses.replace(
            group, layers=layers, quantities=stack.quantities[layers], times=times[layers]
        )
        found.append(Beyond(wider, [reader.reading(k) for k in more], [surveys[k] for k in more]))
    return found
