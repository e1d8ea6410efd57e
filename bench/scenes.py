"""Real scenes beside GDAL; and error bars, on those and on fields that need no treatment."""

import functools
import timeit
import warnings
from typing import Any

import numpy as np
import rasterio.fill
import scipy

import fieldfit as ff
from harness import DATA, measure, modis
from pages import Table

SCENES = {
    "modis_lst": "Ground temperature (MODIS)",
    "scene_etopo": "Land heights, m",
    "scene_rain": "An hour's rain, mm",
    "scene_chlorophyll": "Chlorophyll",
}
GRID = ff.Grid((64, 64))


@functools.cache
def _scene(name: str) -> tuple[Any, Any, Any]:
    """The values given, the truth, and the truth in the gaps alone."""
    file = np.load(DATA / f"{name}.npz")
    given, truth = file["observed"].astype(float), file["truth"].astype(float)
    return given, truth, np.where(np.isnan(given), truth, np.nan)


def _by_gdal(name: str) -> tuple[float, float, float]:
    """RMSE, MAE and seconds. It searches the whole scene, with the smoothing that proves best."""
    given, _, hidden = _scene(name)

    def run(passes: int) -> tuple[float, float, float]:
        def fill() -> Any:
            return rasterio.fill.fillnodata(
                given.copy(), ~np.isnan(given), max(given.shape), passes
            )

        errors, seconds = fill() - hidden, min(timeit.repeat(fill, number=1, repeat=3))
        return np.sqrt(np.nanmean(errors**2)), np.nanmean(abs(errors)), seconds

    return min(map(run, (0, 1, 3, 10, 30)))


def gap_filling() -> Table:
    rows = [["Method", "MAE", "RMSE", "CRPS", "Interval score", "Coverage", "Seconds"]]
    for name, scene, task in [
        ("`fill(values)`", "modis_lst", "fill"),
        ("An anisotropic model with a linear trend, by maximum likelihood", "modis_lst", "ml"),
        ("Their simulated scene, by `fit(values).predict()`", "modis_simulated", "default"),
    ]:
        found = measure("modis", modis(scene), task)
        scores = [f"{value:.3f}" for key, value in found["results"][0].items() if key != "n"]
        rows.append([name, *scores, f"{found['seconds']:.2f}"])
    rmse, mae, seconds = _by_gdal("modis_lst")
    gdal = ["GDAL's `fillnodata`", f"{mae:.3f}", f"{rmse:.3f}", "", "", "", f"{seconds:.2f}"]
    return [*rows[:3], gdal, *rows[3:]]


def fillnodata() -> Table:
    rows = [["Scene", "RMSE", "GDAL's RMSE", "CRPS", "Coverage", "Seconds", "GDAL's seconds"]]
    for name in list(SCENES)[1:]:
        (given, _, hidden), (rmse, _, seconds) = _scene(name), _by_gdal(name)
        fill = functools.partial(ff.fill, given)
        score, ours = ff.score(hidden, fill()), min(timeit.repeat(fill, number=1, repeat=2))
        errors = (f"{one:.4g}" for one in (score.rmse, rmse, score.crps))
        rows.append(
            [SCENES[name], *errors, f"{score.coverage:.3f}", f"{ours:.2f}", f"{seconds:.3f}"]
        )
    return rows


def roughness() -> Table:
    """Gaps are ranked by the true field's squared steps, in a Gaussian window of 3 cells."""
    rows = [["Scene", "Transform", "Smoothest fifth", "2nd", "3rd", "4th", "Roughest fifth"]]
    for name, title in SCENES.items():
        given, truth, hidden = _scene(name)
        steps = sum(np.nan_to_num(np.diff(truth, axis=k, append=np.nan) ** 2) for k in (0, 1))
        filled, gaps = ff.fill(given), ~np.isnan(hidden)
        (low, high), order = filled.interval(), scipy.ndimage.gaussian_filter(steps, 3)[gaps]
        held = ((low <= truth) & (truth <= high))[gaps][np.argsort(order)]
        fifths = (f"{one.mean():.2f}" for one in np.array_split(held, 5))
        rows.append([title, str(filled.fit.model.treatment.transform), *fifths])
    return rows


def _stationary(seed: int) -> tuple[float, float, bool]:
    model = ff.Matern((0.5, 1, 1.5)[seed % 3], 1, (3, 10)[seed % 2], 0.02)
    truth, gaps = ff.simulate(model, GRID, seed=seed), ff.designs.five_disks(GRID)
    values, hidden = np.where(gaps, np.nan, truth), np.where(gaps, truth, np.nan)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filled = ff.fill(values, threads=1)
    bare = filled.fit.model.treated(ff.Treatment())
    plain = ff.fill(values, bare, trend=filled.selection.chosen.trend, threads=1)
    is_named = any("outlier" in str(one.message) for one in caught)
    return ff.score(hidden, filled).crps, ff.score(hidden, plain).crps, is_named


def stationary() -> Table:
    ours, plain, named = np.sum([_stationary(seed) for seed in range(100)], axis=0)
    return [
        ["Fields", "CRPS over that of plain kriging", "Fields with a warning of outliers"],
        ["100", f"{ours / plain:.4f}", f"{named:.0f}"],
    ]


def _profile(seed: int) -> list[bool]:
    truth = ff.Matern(0.5, 4, 10, 0.3)
    values = np.where(ff.designs.five_disks(GRID), np.nan, ff.simulate(truth, GRID, seed=seed))
    fit = ff.fit(values, ff.Matern(), threads=1)
    found = [fit.confint(method=method) for method in ("wald", "profile")]
    held = [one[k][0] < truth.known(k) < one[k][1] for one in found for k in ("range", "variance")]
    return [*held, *(one["range"][1] == np.inf for one in found)]


def profiles() -> Table:
    shares = [f"{one:.1%}" for one in np.mean([_profile(seed) for seed in range(200)], axis=0)]
    return [
        ["95% intervals", "Held the range", "Held the variance", "Had no upper end"],
        ["Wald", *shares[:2], shares[4]],
        ["Profile", *shares[2:4], shares[5]],
    ]
