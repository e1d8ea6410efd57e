"""`fill` with no model on one file of real data: python trial.py FILE.npz [SEED].

Like `peers.py`, it warms up and prints JSON. It uses only what the last release had.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import fieldfit as ff
from peers import reset_peak, status


def arguments(case: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The values, of which the variable to score is named "v", and any options."""
    if "at" in case:
        sites: Callable[..., Any] = ff.Points
        if case["lonlat"]:
            sites = lambda xy: ff.Points.from_lonlat(*xy.T)  # noqa: E731
        options = {"sites": sites(case["xy"]), "at": sites(case["at"])}
        if "covariates" in case:
            options |= {"trend": case["covariates"], "covariates": case["at_covariates"]}
        return case["values"], options
    observed = case["observed"].astype(float)
    if observed.ndim == 1:
        values = pd.Series(observed, pd.DatetimeIndex(case["time"], name="time"), name="v")
        if "others" in case:
            values = pd.DataFrame(case["others"], values.index, case["other_names"]).assign(
                v=values
            )
        return values, {}
    layers = {name: case[name] for name in ("time", "band") if name in case}
    if "time" in layers:
        layers["time"] = layers["time"].astype("M8[ns]")
    if "xy" in case:
        places = {name: ("station", row) for name, row in zip("xy", case["xy"].T, strict=True)}
    else:
        places = {k: np.arange(1.0 * n) for k, n in zip("yx", observed.shape[-2:], strict=True)}
    dims = [*layers, *(["station"] if "xy" in case else places)]
    land = case["land"] if "land" in case and case["land"].any() else None
    return xr.DataArray(observed, layers | places, dims, "v"), {"mask": land}


def scored(path: str | Path, seed: int = 0, repeats: int = 3) -> dict[str, Any]:
    case = dict(np.load(path))
    (values, options), times = arguments(case), list[float]()
    before = reset_peak()
    while sum(times) < 3 and len(times) < repeats:
        filled = None  # or two results would count towards the peak
        start = time.perf_counter()
        filled = ff.fill(values, seed=seed, **options)
        times.append(time.perf_counter() - start)
    growth = status("VmHWM") - before
    hidden = np.isfinite(case["truth"]) & np.isnan(case.get("observed", np.nan))
    mean, low, high = (
        np.asarray(one["v"] if isinstance(one, pd.DataFrame) else one)[hidden]
        for one in (filled.mean, *filled.interval())
    )
    truth = case["truth"][hidden]
    scores = {
        "rmse": float(np.sqrt(np.mean((mean - truth) ** 2))),
        "coverage": float(np.mean((low - 1e-9 <= truth) & (truth <= high + 1e-9))),
    }
    return {"seconds": min(times), "bytes": growth, "results": [scores]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ff.fill(xr.DataArray(np.where(np.eye(9), np.nan, np.random.default_rng(0).random((9, 9)))))
    print(json.dumps(scored(sys.argv[1], *map(int, sys.argv[2:]))))
