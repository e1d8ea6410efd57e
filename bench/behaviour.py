"""Coverage, growth of memory, workers, tapering and tables."""

import concurrent.futures
import multiprocessing
import tempfile
import time
from pathlib import Path

import distributed
import numpy as np
import pandas as pd

import fieldfit as ff
from fieldfit.studies import Estimator, Setting, Study
from harness import DATA
from pages import Table
from peers import status


def intervals() -> Table:
    """On a local cluster, of which the first run has one worker and the second two."""
    grid = ff.Grid((64, 64))
    estimators = {name: Estimator(ff.Matern(), name) for name in ("cgem-ev", "ml")}
    setting = Setting(
        "64x64",
        grid,
        ff.Matern(0.5, 4, 10, 0.3),
        estimators,
        ff.designs.five_disks(grid),
        "constant",
    )
    study, seconds = Study("coverage", [setting], 200), []
    for workers in (1, 2):
        options = {
            "n_workers": workers,
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": None,
        }
        with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
            ff.studies.run(study, replicates=20, executor=client)  # the workers' imports
            start = time.perf_counter()
            results = ff.studies.run(study, executor=client)
            seconds.append(time.perf_counter() - start)
    names = ["microergodic", "nugget", "range", "variance"]
    rows = [
        [name, *(f"{results.row('64x64', name, one).statistics['coverage']:.1%}" for one in names)]
        for name in estimators
    ]
    throughput = (
        f"The study took {seconds[0]:.0f} s on one Dask worker and {seconds[1]:.0f} s on two: "
        f"{seconds[0] / seconds[1]:.2f} times the throughput."
    )
    return [["Method", *names], *rows, [throughput]]


def _thousand_fits() -> list[int]:
    model, grid, sizes = ff.Matern(0.5, 4, 10, 0.1), ff.Grid((40, 40)), []
    before = status("VmRSS")
    for seed, values in enumerate(ff.simulate(model, grid, n=1000, seed=0)):
        values[np.random.default_rng(seed).random(grid.shape) < 0.02] = np.nan
        ff.fit(values, ff.Matern(nugget=0.1))
        sizes.append(status("VmRSS") - before)
    return sizes


def _tiled(rows: int) -> int:
    class Discarded:
        shape, dtype = (rows, 384), np.dtype(float)

        def __setitem__(self, window: object, values: object) -> None: ...

    class Repeated(Discarded):
        def __getitem__(self, window: tuple[slice, slice]) -> object:
            return scene[np.arange(rows)[window[0]] % 384, window[1]]

    before = status("VmRSS")
    model, grid = ff.Matern(0.5, 1, 30, 0.01), ff.Grid((384, 384))
    scene = ff.simulate(model, grid, seed=0)
    scene[ff.simulate(ff.Matern(1, 1, 3, 0), grid, seed=1) > 1] = np.nan
    ff.fill_tiled(Repeated(), model, tile=384, out=Discarded(), std=False)
    return status("VmHWM") - before


def memory() -> Table:
    with concurrent.futures.ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        sizes, peaks = pool.submit(_thousand_fits).result(), list(pool.map(_tiled, [1152, 11520]))
    return [
        ["Work", "Memory, MB", "For ten times as much"],
        [
            "100 fits in a row, each with other gaps",
            f"{sizes[99] / 1e6:.0f}",
            f"{sizes[-1] / 1e6:.0f}",
        ],
        [
            "A fill of 1152x384 cells in tiles",
            *(f"{peak / 1e6:.0f}" for peak in peaks),
        ],
    ]


def tapering() -> Table:
    lon, lat, anomaly = np.loadtxt(DATA / "us_precip_1948_04.csv", delimiter=",", skiprows=1).T
    miles = ff.Points(ff.Points.from_lonlat(lon, lat).coords * 3963.34 / 6371.0088)
    rows = [["Method", "Seconds", "Variance", "Range, miles", "Microergodic"]]
    for name, method in [
        ("Exact maximum likelihood", "ml"),
        ("Vecchia's approximation", "vecchia"),
        ("Wendland-1 taper at 50 miles", ff.Tapered(50)),
        ("The same, with the exact variance", ff.Tapered(50, exact_variance=True)),
    ]:
        start = time.perf_counter()
        model = ff.fit(
            anomaly, ff.Matern(0.3, nugget=0), sites=miles, method=method, trend="zero"
        ).model
        rows.append(
            [
                name,
                f"{time.perf_counter() - start:.3g}",
                *(f"{value:.5g}" for value in (model.variance, model.range, model.microergodic)),
            ]
        )
    return rows


def _table_round_trip(suffix: str, rows: int, folder: str) -> tuple[float, float, int]:
    """Of stations by date with a tenth blank: seconds to read and to write, and the peak's
    growth.
    """
    source = Path(folder, f"{rows}.{suffix}")
    ff.read(Path(folder, f"1000.{suffix}"))  # the imports
    before, start = status("VmHWM"), time.perf_counter()
    table = ff.read(source)
    middle = time.perf_counter()
    ff.write(Path(folder, f"out.{suffix}"), table.data.fillna(np.pi), table)
    return middle - start, time.perf_counter() - middle, status("VmHWM") - before


def tables() -> Table:
    rng, lines = (
        np.random.default_rng(0),
        [["Table", "Rows", "Reading, s", "Writing, s", "Memory, MB"]],
    )
    sites = pd.DataFrame(
        {"station": [f"S{k}" for k in range(500)]}
        | dict(zip("xy", rng.random((2, 500)).round(5), strict=True))
    )
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (1000, 100_000, 1_000_000):
            dates = pd.DataFrame({"date": pd.date_range("2000", periods=rows // 500).astype(str)})
            values = np.where(rng.random(rows) < 0.1, np.nan, rng.normal(size=rows).round(3))
            dates.merge(sites, "cross").assign(level=values).to_csv(
                path := Path(folder, f"{rows}.csv"), index=False
            )
            for suffix in ("parquet", "gpkg"):
                ff.write(path.with_suffix(f".{suffix}"), ff.read(path))
        for suffix in ("csv", "parquet", "gpkg"):
            for rows in (100_000, 1_000_000):
                with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
                    reading, writing, size = pool.submit(
                        _table_round_trip, suffix, rows, folder
                    ).result()
                lines.append(
                    [suffix, f"{rows:,}", f"{reading:.2f}", f"{writing:.2f}", f"{size / 1e6:.0f}"]
                )
    return lines
