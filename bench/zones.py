"""Averages over zones: how often their intervals hold the truth, and what they cost."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import fieldfit as ff
import trial
from harness import TRIALS
from pages import DOCS, Table
from peers import reset_peak, status
from stacks import timed

_KINDS = ("scene", "series", "stack")
_SAMPLES = 50
_EDGES = np.linspace(0, 1, 11)


def _labels(values: Any, size: str) -> Any:
    """Of the zones. A small one has about 25 values, and a large one is one of about 25."""
    if "station" in getattr(values, "dims", ()):
        sides = 6 if size == "small" else 2
        x, y = (pd.qcut(values[k].values, sides, labels=False) for k in "xy")
        return x * sides + y
    shape = values.shape[-2:] if hasattr(values, "dims") else values.shape[:1]
    count = round(25 ** (1 / len(shape)))
    sides = [count if size == "small" else -(-one // count) for one in shape]
    blocks = [one // side for one, side in zip(np.indices(shape), sides, strict=True)]
    return np.ravel_multi_index(blocks, shape)


def _answers(filled: ff.Filled, values: Any, truth: Any) -> Iterator[tuple[str, ff.Zonal, Any]]:
    """Each with its true values, which are NaN where some of the truth is unknown."""
    is_series = not hasattr(values, "dims")
    for size in ("small", "large"):
        labels = _labels(values, size)
        rows = truth.reshape(-1, labels.size)
        labels = np.where(np.isfinite(rows).mean(axis=0) > 0.5, labels.ravel(), np.nan).reshape(
            labels.shape
        )
        means = pd.DataFrame(rows.T).groupby(labels.ravel()).mean(skipna=False).T
        yield f"{size} zones", filled.average(labels, samples=_SAMPLES), means.to_numpy()
    if is_series:
        months = values.index.year * 12 + values.index.month
        if months.value_counts().max() > 1:
            labels = np.where(np.isfinite(truth), months, np.nan)
            yield (
                "monthly totals",
                filled.total(labels, samples=_SAMPLES),
                pd.Series(truth).groupby(labels).sum(),
            )
    elif "time" in values.dims and values.time.resample(time="1MS").count().max() > 1:
        totals = values.copy(data=truth).resample(time="1MS").sum(skipna=False)
        found = filled.total("1MS", samples=_SAMPLES)
        yield "monthly totals", found, totals.sel(time=found.mean.time)


def _own(result: Any) -> Any:
    is_table = isinstance(result, pd.DataFrame)
    return np.asarray(result["v"] if is_table else result).ravel()


@functools.cache
def _scores(kind: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Whether each zone's interval held, and each forecast probability with its outcome."""
    held, forecasts = [], []
    for path in sorted(TRIALS.glob(f"{kind}_*.npz")):
        case = dict(np.load(path))
        (values, options), truth = trial.arguments(case), case["truth"].astype(float)
        truth = np.where(np.isnan(case["observed"]), truth, case["observed"])
        filled = ff.fill(values, **options)
        answers = [("cells", filled, np.where(np.isnan(case["observed"]), truth, np.nan))]
        for over, found, true in (*answers, *_answers(filled, values, truth)):
            true = np.ravel(true)
            used = np.isfinite(true) & (_own(found.std) > 0)
            if not used.any():
                continue
            low, high = (_own(one)[used] for one in found.interval())
            share = np.mean((low - 1e-9 <= true[used]) & (true[used] <= high + 1e-9))
            held.append({"data": path.stem, "over": over, "count": used.sum(), "held": share})
            for level in np.quantile(_own(found.mean)[used], [0.2, 0.5, 0.8]):
                chance = _own(found.probability(above=level))[used]
                own = {"chance": chance, "hit": true[used] > level, "weight": 1 / used.sum()}
                forecasts.append(pd.DataFrame(own | {"is_cell": over == "cells"}))
    return pd.DataFrame(held), pd.concat(forecasts)


def _draw_reliability() -> None:
    figure, panels = plt.subplots(1, 2, figsize=(8, 4), sharey=True, layout="constrained")
    for axes, is_cell, title in zip(panels, (True, False), ("Gaps", "Zones"), strict=True):
        axes.plot([0, 1], [0, 1], color="0.7", linewidth=1)
        for kind in _KINDS:
            own = (table := _scores(kind)[1])[table.is_cell == is_cell]
            bins = np.digitize(own.chance, _EDGES[1:-1])
            sums = [np.bincount(bins, own.weight * one) for one in (own.chance, own.hit, 1)]
            axes.plot(sums[0] / sums[2], sums[1] / sums[2], "o-", markersize=4, label=kind)
        axes.set(title=title, xlabel="Stated probability", aspect="equal")
    panels[0].set_ylabel("Share in which the level was exceeded")
    panels[0].legend(frameon=False)
    figure.savefig(DOCS / "reliability.png", dpi=100)


def zones() -> Table:
    rows = [
        ["Data", "Averaged over", "Zones", "Coverage", "In the median data set", "In the worst"]
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for kind in _KINDS:
            table = _scores(kind)[0].query("over != 'cells'")
            for over, own in [*table.groupby("over", sort=False), ("all", table)]:
                pooled, ample = np.average(own.held, weights=own["count"]), own[own["count"] >= 10]
                shares = (f"{one:.0%}" for one in (pooled, ample.held.median(), ample.held.min()))
                rows.append([kind, str(over), f"{own['count'].sum():,}", *shares])
    _draw_reliability()
    return rows


def zone_costs() -> Table:
    grid = ff.Grid((1024, 1024))
    values = ff.simulate(ff.Matern(0.5, 1, 60, 0.01), grid, seed=0)
    values[ff.simulate(ff.Matern(1.0, 1, 6, 0), grid, seed=1) > 0.6] = np.nan
    filled, seconds = timed(ff.fill, values)
    rows = [["Zones", "Time over that of the fill", "Memory, MB", "Error bars"]]
    for count in (10, 1000, 10_000):
        seeds = shapely.multipoints(np.random.default_rng(0).uniform(0, 1023, (count, 2)))
        polygons = list(shapely.voronoi_polygons(seeds).geoms)
        before = reset_peak()
        found, own = timed(filled.average, polygons)
        peak = status("VmHWM") - before
        how = f"from {found.samples} samples" if found.samples else "exact"
        rows.append([f"{count:,}", f"{own / seconds:.1f}", f"{peak / 1e6:.0f}", how])
    return rows
