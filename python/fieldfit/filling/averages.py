"""A fill's averages and totals over zones, periods of time, or both."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fieldfit._support.checks import Array, Indices, Seed, generator
from fieldfit._support.progress import steps
from fieldfit._support.threads import running
from fieldfit.errors import InputError
from fieldfit.filling.job import Job
from fieldfit.filling.layer_fill import LayerFill
from fieldfit.filling.tiling import Box, box_of
from fieldfit.filling.windows import cut_to_window
from fieldfit.fitting.averages import VALUES_AT_ONCE, exact_variances
from fieldfit.inputs import Field
from fieldfit.inputs.coordinates.places import plain_values
from fieldfit.inputs.reading import locate_layers
from fieldfit.inputs.redating import Redated, emptied, quantities_of
from fieldfit.inputs.source import Layout, Stack
from fieldfit.inputs.tables.keys import combined
from fieldfit.sites import Grid
from fieldfit.zones.kinds import Cells, Periods, Zones, zones_of
from fieldfit.zones.periods import periods_of, split_period, warn_of_periods
from fieldfit.zones.results import Moments, Sums, Zonal, sample_count

_MOST_AT_ONCE = 100  # samples


@dataclass(frozen=True, eq=False)
class Piece:
    """Some layers on a box of their sites."""

    layers: Sequence[int]
    box: Box
    values: Array
    """The means, or for each of some samples its values, with the layers next."""
    gaps: Array | None = None
    limits: Sequence[tuple[float, float]] = ()


class Pieces(ABC):
    """A fill, in parts that are small enough to hold."""

    job: Job
    boxes: Sequence[Box]

    @abstractmethod
    def means(self) -> Iterator[Piece]: ...

    @abstractmethod
    def samples(self, count: int, rng: np.random.Generator) -> Iterator[Piece]: ...

    def separate(self) -> Sequence[LayerFill] | None:
        """The layers, if they are whole and their errors are independent."""
        return None


def _window(field: Field, box: Box) -> Field:
    if box == box_of(field.sites.shape):
        return field
    assert isinstance(field.sites, Grid)
    return Field.empty(field.sites.part(box), field.labels.window(field.sites, box)[0])


def _zones(pieces: Pieces, where: Any, period: Any) -> Zones:
    field = pieces.job.reader.layout.field

    def cut(thing: Any, window: Field) -> Any:
        if window is field:
            return thing
        assert window.labels.indices
        index = tuple(slice(int(one[0]), int(one[-1]) + 1) for one in window.labels.indices)
        shape = getattr(field.labels, "shape", field.sites.shape)
        return cut_to_window(thing, index, shape, field.labels, window.labels)

    if period is not None and (pieces.job.settings.is_field or field.sites.dimension == 1):
        return Periods(field, period, where)
    if period is not None and where is None:
        return Cells(field)
    return zones_of(where, field, (_window(field, box) for box in pieces.boxes), cut)


def _shown(job: Job) -> tuple[Stack, Indices]:
    """The layers that the user gets, and their numbers among those that were filled."""
    if isinstance(stack := job.reader.stack, Redated):
        return stack.result, stack.shown
    return stack, np.arange(job.reader.count)


def _groups(job: Job, period: Any) -> tuple[Stack, Any]:
    """The result's layers, and a sparse matrix that says which of the fill's count for each."""
    (stack, shown), count = _shown(job), job.reader.count
    groups: Indices = np.arange(len(shown))
    if period is not None:
        if (line := stack.layers.time_line()) is None:
            raise InputError(f"{period!r} is a period of time, and the layers have no dates")
        codes, labels = periods_of(line, period)
        values, zone = plain_values(labels)
        given, stack = stack, emptied(stack, dataclasses.replace(line, values=values, zone=zone))
        own = stack.layers.time_line()
        times = np.append(own.values if own else values.repeat(len(stack.layers)), values[codes])
        keys = quantities_of([stack.layers, given.layers], line)
        groups = combined(keys, times)[len(stack.layers) :]
    shape = len(groups) if period is None else len(stack.layers), count
    return stack, scipy.sparse.csr_array((np.ones(len(shown)), (groups, shown)), shape)


class _Summing:
    def __init__(self, pieces: Pieces, zones: Zones, groups: Any) -> None:
        self._pieces, self._zones, self._groups = pieces, zones, groups.tocsc()
        self._latest: tuple[Box, Any] | None = None
        self.shape = groups.shape[0], zones.size

    def weights(self, box: Box) -> Any:
        if self._latest is None or self._latest[0] != box:
            self._latest = box, self._zones.weights(_window(self._zones.field, box))
        return self._latest[1]

    def of(self, piece: Piece, values: Array) -> Array:
        """From shape (any, layers, sites...) to (any, groups, zones)."""
        flat = values.reshape(-1, (weights := self.weights(piece.box)).shape[1])
        by_zone = (weights @ flat.T).T.reshape(len(values), len(piece.layers), -1)
        groups = self._groups[:, list(piece.layers)]
        return np.array([groups @ one for one in by_zone])

    def exact(self) -> Array | None:
        layers, found = self._pieces.separate(), []
        for one in layers or ():
            weights, own = self.weights(box_of(one.mean.shape)), np.zeros(self._zones.size)
            if one.fit and one.targets and one.targets.design.n:
                own = exact_variances(one.fit, one.targets, one.distribution, weights, True)  # type: ignore[assignment]
            if own is None:
                return None
            found.append(own)
        return np.asarray(self._groups @ np.array(found)) if layers else None

    def sampled(self, sums: Array, count: int, rng: np.random.Generator) -> Moments:
        job, moments = self._pieces.job, Moments(self.shape)
        cells = max(self.weights(self._pieces.boxes[0]).shape[1] * job.widest_group, sums.size)
        batch = int(np.clip(VALUES_AT_ONCE // cells, 4, _MOST_AT_ONCE))
        with steps("Sampling", -(-count // batch)) as advance:
            for start in range(0, count, batch):
                size = min(batch, count - start)
                parts = self._pieces.samples(size, rng)
                moments.add(sum((self.of(k, np.nan_to_num(k.values)) for k in parts), -sums[None]))
                advance()
        return moments


def _layout(job: Job, stack: Stack, zones: Zones, has_periods: bool) -> Layout:
    is_own = isinstance(zones, Cells) and job.reader.layout is job.reader.stack and has_periods
    return stack if is_own else locate_layers(zones.as_field(), stack)


def zonal(pieces: Pieces, over: Any, is_total: bool, samples: int | None, seed: Seed) -> Zonal:
    job, (where, period) = pieces.job, split_period(over)
    if not job.settings.options.std:
        raise InputError("averages and totals need the errors; fill with std=True")
    with running(job.settings.options.threads, job.settings.options.progress):
        zones = _zones(pieces, where, period)
        stack, groups = _groups(job, None if isinstance(zones, Periods) else period)
        if period is not None:
            layers = _shown(job)[0].layers
            line = zones.line if isinstance(zones, Periods) else layers.time_line()
            assert line
            warn_of_periods(line, period, is_total)
        summing, limits = _Summing(pieces, zones, groups), np.empty((job.reader.count, 2))
        totals = np.zeros((4, *summing.shape))
        for one in pieces.means():
            known = ~np.isnan(one.values)
            rows = [np.nan_to_num(one.values), np.ones(known.shape), known, known & (one.gaps == 0)]
            totals += summing.of(one, np.array(rows))
            limits[list(one.layers)] = one.limits
        variance, moments, count = summing.exact(), None, 0
        if variance is None:
            count = sample_count(samples, job.reader.count * zones.field.sites.size)
            variance = (moments := summing.sampled(totals[0], count, generator(seed))).variance
    shape, firsts = (-1, *zones.shape), groups.argmax(axis=1)
    low, high = limits[firsts].T.reshape(2, -1, *[1] * len(zones.shape))
    skew = moments.skew.reshape(shape) if moments and np.isfinite(limits).any() else 0.0
    parts = (one.reshape(shape) for one in (*totals, variance))
    found = Sums(*parts, skew=skew, bounds=(low, high), samples=count)
    present = np.asarray(found.whole > 0) | (not isinstance(zones, Cells))
    layout = _layout(job, stack, zones, period is not None)
    return found.result(is_total, layout.wrap, zones.polygons, present)
