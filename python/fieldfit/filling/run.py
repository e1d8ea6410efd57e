"""A planned fill's units, as tasks for a runner."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.notices import warn
from fieldfit.errors import InputError
from fieldfit.filling.job import Job
from fieldfit.filling.layer_fill import LayerFill, UnitFill
from fieldfit.filling.layer_plan import NOT_FILLED, LayerPlan
from fieldfit.filling.plan import Plan, make_plan
from fieldfit.filling.runner import Runner
from fieldfit.filling.samples import Drawn, draw_unit
from fieldfit.filling.tiling import Tiling
from fieldfit.filling.unit import Unit, fill_unit
from fieldfit.prediction.distributions import Distribution, Probability

Product: TypeAlias = str | Callable[[Distribution], Array]
"""Of a fill: "mean", "std", or any function of its distribution."""
Key: TypeAlias = tuple[int, int]
"""Of a unit: its group and its tile."""
_MOST_WARNINGS = 10


def product_of(fill: LayerFill, product: Product) -> Array:
    if isinstance(product, Probability) and (law := fill.distribution).spread is not None:
        known = fill.mean + 0 * law.spread  # as in samples, an observed value is what it is
        return np.where(fill.gaps, product(law), product(Distribution(known, 0 * known)))
    found: Array = (
        getattr(fill, product) if isinstance(product, str) else product(fill.distribution)
    )
    return found


def warn_of_failures(statuses: dict[int, str], names: Sequence[str | None]) -> None:
    """`statuses` are by the layers' numbers."""
    failed = {k: status for k, status in statuses.items() if status.startswith(NOT_FILLED)}
    if failed and len(failed) == len(names):
        raise InputError(
            f"none of the {len(names)} slices could be filled; the first was {failed[0]}"
        )
    for k, status in list(failed.items())[:_MOST_WARNINGS]:
        warn(f"slice {k + 1} of {len(names)}: layer {names[k]} was {status}")
    if len(failed) > _MOST_WARNINGS:
        warn(f"{len(failed) - _MOST_WARNINGS:,} more slices were not filled; .slices says why")


def _filled(keep: Callable[[Unit, UnitFill], Any], *parts: Any) -> Any:
    unit = Unit(*parts)
    return keep(unit, fill_unit(unit))


def _drawn(count: int, rng: Any, earlier: Any, *parts: Any) -> Drawn:
    return draw_unit(Unit(*parts), count, rng, earlier)


@dataclass(frozen=True, eq=False)
class Run:
    job: Job
    plan: Plan
    runner: Runner
    tiling: Tiling

    @classmethod
    def planned(cls, job: Job, runner: Runner) -> "Run":
        return cls(job, make_plan(job, runner), runner, job.tiling or job.settings.blocks)

    @property
    def units(self) -> list[Key]:
        return list(itertools.product(range(len(self.job.groups)), range(len(self.tiling.cores))))

    def _parts(self, key: Key) -> tuple[Any, ...]:
        """The fields of a `Unit`."""
        (number, tile), plan = key, self.plan
        group = self.job.groups[number]
        readings = [plan.reader.reading(k) for k in group.layers]
        plans = [plan.layers[k] for k in group.layers]
        if self.job.settings.in_windows:
            box = self.tiling.widest(tile)
            readings = [one.part(box) for one in readings]
            plans = [self.runner.call(LayerPlan.near, one, box) for one in plans]
        return (
            plan.beyond[number],
            readings,
            plans,
            plan.groups[number],
            plan.settings,
            self.tiling,
            tile,
        )

    def fills(
        self, keep: Callable[[Unit, UnitFill], Any], units: Sequence[Key]
    ) -> Iterator[tuple[Key, Any]]:
        """What `keep` takes from each unit's fill, as they end."""
        tasks = ((keep, *self._parts(key)) for key in units)
        description = "Tiles" if self.job.settings.in_windows else "Layers"
        for number, result in self.runner.each(description, _filled, tasks, len(units)):
            yield units[number], result

    def samples(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Key, Any]]:
        """Those of each unit. Whole layers take one stream of random numbers, as in memory."""
        if not self.job.settings.in_windows:
            for key in self.units:
                drawn = self.runner.call(_drawn, count, rng, [], *self._parts(key))
                rng = drawn.rng
                yield key, drawn.samples
            return
        tiling = self.tiling
        streams = dict(zip(self.units, rng.spawn(len(self.units)), strict=True))
        edges: dict[Key, Any] = {}

        def stage_of(key: Key) -> tuple[int, int]:
            return key[0], tiling.stage(key[1])

        def task(key: Key) -> tuple[Any, ...]:
            near = [(key[0], tile) for tile in tiling.touching(tiling.filled(key[1]))]
            return count, streams[key], [edges[k] for k in near if k in edges], *self._parts(key)

        for (group, stage), own in itertools.groupby(sorted(self.units, key=stage_of), stage_of):
            oldest = group, stage - 2 ** len(tiling.shape)  # of those that touch this stage
            edges = {key: one for key, one in edges.items() if stage_of(key) >= oldest}
            keys, new = list(own), {}
            for number, drawn in self.runner.each("Sampling", _drawn, map(task, keys), len(keys)):
                new[keys[number]] = drawn.edges
                yield keys[number], drawn.samples
            edges |= new
