"""A stack cut into windows of layers, so that each layer borrows from a bounded set."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit._support.notices import holding
from fieldfit.errors import FieldfitError, InputError
from fieldfit.filling.field import FieldFill
from fieldfit.filling.joint.alone import FEWEST
from fieldfit.filling.joint.choice import Borrowing, choose
from fieldfit.filling.joint.cube import Cube, Estimate
from fieldfit.filling.joint.empty import with_empty_layers
from fieldfit.filling.joint.ways import ALONE, Borrower
from fieldfit.filling.layers import Layer, fill_layer, status_of
from fieldfit.fitting.estimation import Options, probe_seed
from fieldfit.inputs.axes import choose_axis
from fieldfit.inputs.keys import combined
from fieldfit.inputs.source import Layers
from fieldfit.models import Model
from fieldfit.prediction.targets import Targets

_CORE = 32  # layers that one window fills: each then has about as many predictors as it can use
_HALO = 4  # dates on either side, which screen off those beyond them


@dataclass(frozen=True, eq=False)
class Window:
    layers: Indices
    """By their numbers in the stack."""
    core: slice
    """Those that it fills. The others only lend."""
    groups: Indices
    times: Array | None


def windows_of(layers: Layers) -> list[Window]:
    """In the order of time, with all the quantities of a date together."""
    line = next((one for one in layers.lines if one.role == "time"), next(iter(layers.lines), None))
    times = None if line is None else choose_axis(line).convert(line)
    others = [name for name in layers.keys if line is None or name != layers.key_of(line)]
    groups = combined(np.zeros(len(layers)), *(layers.keys[name].to_numpy() for name in others))
    groups = np.arange(len(layers)) if times is None else groups
    order = np.arange(len(layers)) if times is None else np.lexsort((groups, times))
    width = 1 if times is None else min(int(groups.max()) + 1, _CORE // 4)
    halo = _HALO * width
    count = 1 if len(layers) <= _CORE + 2 * halo else math.ceil(len(layers) / _CORE)
    edges = np.linspace(0, len(layers), count + 1).astype(int).tolist()
    windows = []
    for start, stop in itertools.pairwise(edges):
        first = max(0, start - halo)
        own = order[first : stop + halo]
        windows.append(
            Window(
                own,
                slice(start - first, stop - first),
                groups[own],
                None if times is None else times[own],
            )
        )
    return windows


def typical(windows: Sequence[Window]) -> int:
    """The one to choose on. A lazy stack must know it before any value is read."""
    return len(windows) // 2


def _cube(
    window: Window, layers: Sequence[Layer], values: Sequence[Array]
) -> tuple[Cube, list[Targets]]:
    """With the gaps of each layer."""
    parts = [layer.prepared(one) for layer, one in zip(layers, values, strict=True)]
    field, at = layers[0].field, layers[0].options.at
    extra = 0 if at is None else at.sites.size

    def padded(rows: Sequence[Array]) -> Array:
        return np.pad(
            np.reshape(rows, (len(rows), -1)), ((0, 0), (0, extra)), constant_values=np.nan
        )

    wanted = np.array([one.gaps.design.mask.ravel() for one in parts])
    wanted = np.pad(wanted, ((0, 0), (field.sites.size if extra else 0, 0)))
    noise = (
        None
        if parts[0].noise is None
        else padded([one.noise for one in parts if one.noise is not None])
    )
    covariates = [one.covariates for one in parts if one.covariates is not None] or None
    cube = Cube(
        field.sites,
        field.labels,
        at and at.sites,
        padded(values),
        wanted,
        window.groups,
        window.times,
        noise,
        covariates,
    )
    return cube, [one.gaps for one in parts]


def choose_on(
    window: Window, layers: Sequence[Layer], values: Sequence[Array], model: Model | None
) -> Borrowing:
    options = layers[0].options
    kind = options.trend if isinstance(options.trend, str) else None
    with holding():
        cube = _cube(window, layers, values)[0]
        numerics = Options(seed=probe_seed(options.seed))
        return choose(
            cube, model, kind or ("constant" if model else None), bool(options.joint), numerics
        )


@dataclass(frozen=True, eq=False)
class WindowFill:
    """Of a window's core."""

    fills: list[FieldFill]
    words: list[str]
    estimate: Estimate | None = None
    borrowed: tuple[tuple[int, int], ...] = ()
    """The layers that `estimate` filled: their places in the core, and in the window."""

    def draw(self, count: int, rng: np.random.Generator) -> list[Array]:
        own = dict(self.borrowed)
        errors = (
            self.estimate.errors(count, rng)
            if own and self.estimate and self.estimate.errors
            else None
        )
        if own and errors is None:
            raise InputError("samples of layers that borrow need their errors; fill with std=True")
        return [
            fill.draw(count, rng)
            if errors is None or k not in own
            else fill.with_errors(errors[:, own[k], -fill.mean.size :])
            for k, fill in enumerate(self.fills)
        ]


def fill_window(
    window: Window,
    layers: Sequence[Layer],
    values: Sequence[Array],
    model: Model | None,
    borrowing: Borrowing,
) -> WindowFill:
    with holding():
        cube, gaps = _cube(window, layers, values)
    way, variance, core = borrowing.chosen, layers[0].options.std, range(len(cube))[window.core]
    has_empty = (
        cube.times is not None
        and (cube.wanted.any(axis=1) & (cube.observed.sum(axis=1) <= FEWEST)).any()
    )
    estimate, bridged = None, list[int]()
    if way.name != ALONE or has_empty:
        with holding(), contextlib.suppress(FieldfitError):  # then each layer says why it failed
            borrower = Borrower(cube, borrowing.template, borrowing.trend)
            shapes = borrowing.shapes
            if set(cube.groups.tolist()) - set(shapes):
                shapes = borrower.shapes(way, {})
            estimate, bridged = with_empty_layers(cube, borrower.estimate(way, shapes, variance))
    results, borrowed = [], []
    for k in core:
        is_whole = estimate is not None and not np.isnan(estimate.mean[k, cube.wanted[k]]).any()
        if not (
            estimate and is_whole and (k in bridged or (way.name != ALONE and k in estimate.fits))
        ):
            results.append(fill_layer(layers[k], values[k], model))
            continue
        fill = _from_estimate(cube, estimate, k, gaps[k], 1.0 if k in bridged else borrowing.spread)
        results.append(
            (
                fill,
                "from its neighbours in time"
                if k in bridged
                else f"{way.name}: {status_of(fill.fit)}",
            )
        )
        borrowed.append((k - core[0], k))
    return WindowFill(
        [fill for fill, _ in results], [word for _, word in results], estimate, tuple(borrowed)
    )


def _from_estimate(
    cube: Cube, estimate: Estimate, layer: int, gaps: Targets, spread: float
) -> FieldFill:
    shape, part = gaps.field.sites.shape, slice(-gaps.field.sites.size, None)
    wanted, known = cube.wanted[layer], cube.wanted[layer] | cube.observed[layer]
    mean, std = np.where(known, estimate.mean[layer], np.nan), None
    if estimate.variance is not None:
        std = np.where(
            known, np.sqrt(estimate.variance[layer]) * np.where(wanted, spread, 1), np.nan
        )
        std = std[part].reshape(shape)
    return FieldFill(mean[part].reshape(shape), std, gaps, estimate.fits.get(layer))
