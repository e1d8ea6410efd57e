"""Stacks whose layers borrow: their errors and times, also beside DINEOF's."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import fieldfit as ff
from harness import DATA, ROOT, WORK, environment, python_of
from pages import Table

_TITLES = {
    "lst_madrid": "Ground temperature, Madrid",
    "lst_petersburg": "Ground temperature, St Petersburg",
    "ndvi": "NDVI",
    "era5": "Air temperature",
    "landsat": "Landsat",
}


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


def _beside_dineof(name: str, truth: Any, holed: Any, rmse: float, seconds: float) -> list[str]:
    np.savez(path := WORK / "dineof.npz", values=holed.values, time=holed.time.values)
    command = [python_of("dineof"), ROOT / "bench" / "dineof.py", path]
    subprocess.run(command, check=True, stdout=sys.stderr, env=environment())
    theirs = np.load(path)
    errors = (theirs["values"] - truth.values)[holed.isnull().values & truth.notnull().values]
    ratios = rmse / np.sqrt(np.nanmean(errors**2)), seconds / theirs["seconds"]
    return [name, *(f"{one:.2f}" for one in ratios), f"{np.isnan(errors).mean():.0%}"]


def stacks() -> dict[str, Table]:
    rows = [["Stack", "Method chosen", "MAE", "RMSE", "Coverage", "Seconds"]]
    beside = [["Stack", "RMSE ratio", "Time ratio", "Gaps that pyDINEOF left"]]
    for name, title in _TITLES.items():
        truth, versions = holed_stacks(name)
        for group in [versions] if name.startswith("lst") else [[one] for one in versions]:
            found, ways = [], set()
            for holed in group:
                filled, seconds = timed(ff.fill, holed)
                score = scored(truth, holed, filled)
                found.append([score.mae, score.rmse, score.coverage, seconds])
                ways.add(filled.selection.chosen.name)
            label = title if group[1:] else f"{title}, {float(holed.isnull().mean()):.0%} missing"
            figures = (f"{one:.3g}" for one in np.mean(found, axis=0))
            rows.append([label, "; ".join(sorted(ways)), *figures])
            if name in ("ndvi", "era5"):
                beside.append(_beside_dineof(label, truth, holed, score.rmse, seconds))
    return {"stacks": rows, "dineof": beside}
