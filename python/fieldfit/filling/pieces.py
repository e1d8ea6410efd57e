"""A fill's means and samples, unit by unit, from memory or by filling each again."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.extras import require
from fieldfit.filling.averages import Piece, Pieces
from fieldfit.filling.job import Job
from fieldfit.filling.layer_fill import LayerFill, UnitFill
from fieldfit.filling.plan import Plan
from fieldfit.filling.run import Key, Run
from fieldfit.filling.runner import LazyRunner, Runner
from fieldfit.filling.samples import on_data_scale
from fieldfit.filling.tiling import box_of, within


def _parts(_: Any, filled: UnitFill) -> tuple[Any, ...]:
    means, gaps = (np.array([getattr(k, name) for k in filled.layers]) for name in ("mean", "gaps"))
    return means, gaps, [one.distribution.treatment.limits for one in filled.layers]


class Held(Pieces):
    def __init__(self, job: Job, fills: Sequence[UnitFill]) -> None:
        self.job, self._fills = job, fills
        self.boxes = [box_of(job.reader.layout.field.sites.shape)]

    def means(self) -> Iterator[Piece]:
        for group, filled in zip(self.job.groups, self._fills, strict=True):
            yield Piece(group.filled, self.boxes[0], *_parts(None, filled))

    def samples(self, count: int, rng: np.random.Generator) -> Iterator[Piece]:
        for group, one in zip(self.job.groups, self._fills, strict=True):
            values = on_data_scale(one.layers, one.fields(count, rng), count)
            yield Piece(group.filled, self.boxes[0], values)

    def separate(self) -> Sequence[LayerFill] | None:
        if any(any(one.borrowed) for one in self._fills):
            return None
        return [self._fills[group].layers[place] for group, place in self.job.places]


class Refilled(Pieces):
    def __init__(self, run: Run) -> None:
        """A lazy plan is computed now, and its units are filled here."""
        if isinstance(run.runner, LazyRunner):
            dask, plan = require("dask", "dask"), run.plan
            parts = [[plan.settings], plan.layers, plan.groups, plan.beyond]
            tasks = [one for part in parts for one in part if dask.is_dask_collection(one)]
            done = iter(dask.compute(*tasks))
            (settings,), layers, groups, beyond = (
                [next(done) if dask.is_dask_collection(one) else one for one in part]
                for part in parts
            )
            plan = Plan(settings, layers, groups, beyond, run.job.reader)
            run = dataclasses.replace(run, plan=plan, runner=Runner(run.job))
        self.job, self._run, self.boxes = run.job, run, run.tiling.cores

    def _piece(self, key: Key, values: Array) -> Piece:
        return Piece(self.job.groups[key[0]].filled, self.boxes[key[1]], self._core(key, values))

    def _core(self, key: Key, array: Array) -> Array:
        inside: Any = (..., *within(self.boxes[key[1]], self._run.tiling.filled(key[1])))
        return np.asarray(array[inside])

    def means(self) -> Iterator[Piece]:
        for key, (means, gaps, limits) in self._run.fills(_parts, self._run.units):
            piece = self._piece(key, means)
            yield dataclasses.replace(piece, gaps=self._core(key, gaps), limits=limits)

    def samples(self, count: int, rng: np.random.Generator) -> Iterator[Piece]:
        return (self._piece(key, values) for key, values in self._run.samples(count, rng))
