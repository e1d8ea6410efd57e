"""How well the rule by which `fill` chooses a model does, against every candidate.

Real rasters and simulated fields get artificial clouds. Each candidate is cross-validated on the
visible cells and scored on the hidden ones. No MODIS scene is among them.
"""

import dataclasses
import itertools
import warnings
from typing import Any

import numpy as np
from matplotlib import cbook, image

import fieldfit as ff
from fieldfit.selection import Candidate
from harness import DATA
from pages import Table

CANDIDATES = [
    Candidate(*choice)
    for choice in itertools.product((0.25, 0.5, 1, 1.5), (False, True), ("constant", "linear"))
]


def scenes() -> list[Any]:
    def raster(name: str, variable: str | None = None, band: int | None = None) -> Any:
        return ff.read(DATA / name, variable, band).values.squeeze()

    def field(seed: int, *parameters: float) -> Any:
        return ff.simulate(ff.Matern(*parameters), ff.Grid((130, 130)), seed=seed)

    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    return [
        heights[:140, :140],
        heights[::3, ::3],
        heights[180:320, 230:370],
        cbook.get_sample_data("topobathy.npz")["topo"],
        raster("elev.tif"),
        *(raster("sent2_L2A_2024-08-24.tif", band=band) for band in (1, 4)),
        raster("west_bijou_gully.asc"),
        raster("bcsd_obs_1999.nc", "tas", 7),
        raster("bcsd_obs_1999.nc", "pr", 3),
        *(raster("oisst_reduced.nc", name) for name in ("sst", "anom")),
        image.imread(cbook.get_sample_data("grace_hopper.jpg")).mean(axis=2)[::4, ::4],
        field(1, 0.5, 1, 20, 0.01),
        field(2, 1.5, 1, 10, 0.02),
        field(3, 0.8, 1, 30, 0.01, 3, 60) + 0.03 * np.arange(130),
        field(4, 1.5, 1, 1.5, 0, 2, 20) + field(5, 0.5, 4, 50, 0),
    ]


def compare(truth: Any, cover: float, size: float, seed: int) -> dict[str, list[float]]:
    """By rule: its RMSE and CRPS over the best candidate's, and its coverage."""
    clouds = ff.simulate(
        ff.Matern(1, 1, size * max(truth.shape), 0), ff.Grid(truth.shape), seed=seed
    )
    hidden = clouds > np.quantile(clouds, 1 - cover)
    fits = {
        one: ff.fit(
            np.where(hidden, np.nan, truth), one.template, method="vecchia", trend=one.trend
        )
        for one in CANDIDATES
    }
    scores = {
        one: ff.score(np.where(hidden, truth, np.nan), *fit.predict(noise=True))
        for one, fit in fits.items()
    }
    chosen = ff.fill(np.where(hidden, np.nan, truth), transform="none").selection.chosen
    picks = {
        "fill's rule": dataclasses.replace(chosen, directions=False),
        "highest likelihood": max(fits, key=lambda one: fits[one].loglik),
        "always exponential": Candidate(),
    }
    rmse, crps = (min(getattr(one, name) for one in scores.values()) for name in ("rmse", "crps"))
    return {
        rule: [scores[one].rmse / rmse, scores[one].crps / crps, scores[one].coverage]
        for rule, one in picks.items()
    }


def selection() -> Table:
    warnings.simplefilter("ignore", ff.FieldfitWarning)
    cases = itertools.product(scenes(), [(0.25, 0.06), (0.15, 0.025)])
    results = [compare(truth, *clouds, seed) for seed, (truth, clouds) in enumerate(cases, 10)]
    rows = [
        [
            "Rule",
            "Mean RMSE over the best of 16 candidates",
            "Worst",
            "Mean CRPS likewise",
            "Coverage",
        ]
    ]
    for rule in results[0]:
        rmse, crps, coverage = np.transpose([result[rule] for result in results])
        figures = rmse.mean(), rmse.max(), crps.mean(), coverage.mean()
        rows.append([rule, *(f"{one:.3f}" for one in figures)])
    return rows
