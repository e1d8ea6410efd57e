"""Station records as agencies and loggers write them. In each, the seventh value is 15."""

import numpy as np
import pandas as pd
import xarray as xr

TIMES = pd.date_range("2024-03-01", periods=48, freq="h")
WAVE = (10 + 5 * np.sin(np.arange(48) * np.pi / 12)).round(2)
HOLED = np.where(np.arange(48) == 6, np.nan, WAVE)
JITTER = 2e-5 * np.random.default_rng(0).standard_normal((48, 2))


def rows(form, gap="", times=TIMES):
    """`form` may use the time `t`, the value `v`, the row's number `k`, and `lon` and `lat`."""
    return "".join(
        form.format(t=t, v=gap if k == 6 else f"{v:.2f}", k=k, lon=4.5 + dx, lat=52 + dy) + "\n"
        for k, (t, v, (dx, dy)) in enumerate(zip(times, WAVE, JITTER, strict=True))
    )


def series(**coords):
    return xr.DataArray(HOLED, {"time": TIMES}, name="temp").assign_coords(coords)
