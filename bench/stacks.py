"""Stacks whose layers borrow: their errors, their time beside DINEOF's, and its growth."""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import fieldfit as ff
import trial
from harness import DATA, ROOT, TRIALS, WORK, python_of
from pages import Table


def holed_stacks(name: str) -> tuple[Any, list[Any]]:
    """The truth, and a copy under each set of gaps."""
    file = np.load(DATA / f"stack_{name}.npz")
    dims = ("time" if "time" in file else "band", "y", "x")
    truth = xr.DataArray(file["truth"].astype(float), dims=dims)
    truth = truth.assign_coords(time=file["time"].astype("M8[ns]")) if "time" in file else truth
    where = int(file["target"]) if "target" in file else slice(None)
    holed = [truth.copy() for _ in file["gaps"]]
    for one, gaps in zip(holed, file["gaps"], strict=True):
        one.values[where][gaps] = np.nan
    return truth, holed


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - start


def scored(truth: Any, holed: Any, filled: Any) -> Any:
    return ff.score(truth.where(holed.isnull()).values, filled.mean.values, filled.std.values)


def stacks() -> Table:
    rows = [["Stack", "Way chosen", "MAE", "RMSE", "Coverage", "Seconds"]]
    for name in ("lst_madrid", "lst_petersburg", "ndvi", "era5", "landsat"):
        truth, versions = holed_stacks(name)
        for group in [versions] if name.startswith("lst") else [[one] for one in versions]:
            found, ways = [], set()
            for holed in group:
                filled, seconds = timed(ff.fill, holed)
                score = scored(truth, holed, filled)
                found.append([score.mae, score.rmse, score.coverage, seconds])
                ways.add(filled.selection.chosen.name)
            gaps = (
                f"{len(group)} masks"
                if len(group) > 1
                else f"{float(group[0].isnull().mean()):.0%} missing"
            )
            figures = (f"{one:.3g}" for one in np.mean(found, axis=0))
            rows.append([f"{name}, {gaps}", "; ".join(sorted(ways)), *figures])
    return rows


def trials() -> Table:
    warnings.simplefilter("ignore", ff.FieldfitWarning)
    known = pd.read_csv(TRIALS / "baseline.csv", index_col=0)
    rows = [["Data", "Best peer", "Our RMSE over its", "Spread", "Coverage", "Seconds"]]
    for kind in ("stack", "scene", "points"):
        for path in sorted(TRIALS.glob(f"{kind}_*.npz")):
            found = [trial.scored(path, seed, 1) for seed in range(5)]
            errors, coverages = np.transpose([[*one["results"][0].values()] for one in found])
            peer, seconds = known.loc[path.stem], np.median([one["seconds"] for one in found])
            figures = errors[0] / peer.peer_rmse, errors.max() / errors.min(), coverages[0], seconds
            rows.append([path.stem.replace("_", " "), peer.peer, *(f"{k:.2f}" for k in figures)])
    return rows


def dineof() -> Table:
    rows = [["Stack", "RMSE", "pyDINEOF's", "It left unfilled", "Our time / its time"]]
    for name in ("ndvi", "era5"):
        truth, versions = holed_stacks(name)
        for holed in versions:
            np.savez(path := WORK / "dineof.npz", values=holed.values, time=holed.time.values)
            subprocess.run(
                [python_of("dineof"), ROOT / "bench" / "dineof.py", path],
                check=True,
                stdout=sys.stderr,
            )
            theirs, gaps = np.load(path), holed.isnull().values
            errors = (theirs["values"] - truth.values)[gaps]
            filled, seconds = timed(ff.fill, holed)
            rows.append(
                [
                    f"{name}, {gaps.mean():.0%} missing",
                    f"{scored(truth, holed, filled).rmse:.3g}",
                    f"{np.sqrt(np.nanmean(errors**2)):.3g}",
                    f"{np.isnan(theirs['values'][gaps]).mean():.0%}",
                    f"{seconds / theirs['seconds']:.2f}",
                ]
            )
    return rows


def layers() -> Table:
    rows, grid = [["Simulated, 48x48", "40 layers, s", "400 layers, s", "Ratio"]], ff.Grid((48, 48))
    clouds = ff.simulate(ff.Matern(1.5, 1, 4, 0), grid, n=400, seed=0) > 0.6
    own = ff.simulate(ff.Matern(0.5, 1, 8, 0), grid, n=401, seed=1)
    moving = ff.simulate(ff.Matern(1, 1, 4, 0, stretch=0.6), ff.Grid((48, 48, 400)), seed=2)
    for name, values in (
        ("lasting", own[0] + 0.4 * own[1:]),
        ("passing", np.moveaxis(moving, -1, 0)),
    ):
        stack = xr.DataArray(
            np.where(clouds, np.nan, values), {"time": np.arange(400)}, ("time", "y", "x")
        )
        few, many = (min(timed(ff.fill, stack[:count])[1] for _ in range(2)) for count in (40, 400))
        rows.append([f"{name} patterns", f"{few:.2f}", f"{many:.1f}", f"{many / few:.1f}"])
    return rows
