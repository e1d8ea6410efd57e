"""A raster of the size of a Sentinel-2 tile, filled by the command under a cap on its memory."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import scipy

from fieldfit.filling.job import ROOM
from fieldfit.filling.tiling import Tiling
from harness import WORK
from pages import Table

SIDE, CAP = 10_980, 2 * 10**9


def _field(seed: int, cells: float, nu: float) -> Any:
    """A periodic Matérn field of variance 1, in single precision."""
    waves = [
        (2 * np.pi * cells * one(SIDE)).astype("f4") for one in (np.fft.fftfreq, np.fft.rfftfreq)
    ]
    spectrum = scipy.fft.rfft2(np.random.default_rng(seed).standard_normal((SIDE, SIDE), "f4"))
    spectrum *= (1 + waves[0][:, None] ** 2 + waves[1] ** 2) ** np.float32(-(nu + 1) / 2)
    field = scipy.fft.irfft2(spectrum, (SIDE, SIDE), overwrite_x=True)
    return field / field.std()


def _make(folder: Path) -> None:
    """Its roughness changes from place to place, and clouds of all sizes hide a fifth of it."""
    truth = np.clip(5000 + 300 * _field(0, 200, 0.5) * np.exp(0.3 * _field(1, 600, 1.5)), 1, 65535)
    clouds = _field(2, 250, 0.8) > 0.84
    np.save(folder / "truth.npy", truth := truth.round().astype("u2"))
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 4e5, 0, -10, 5e6)}
    options = {"nodata": 0, "tiled": True, "compress": "deflate", **place}
    with rasterio.open(
        folder / "in.tif", "w", "GTiff", SIDE, SIDE, 1, dtype="uint16", **options
    ) as file:
        file.write(np.where(clouds, 0, truth), 1)


def _seam(image: Any, gaps: Any) -> float:
    """The mean step in the gaps across the tiles' edges, over that across the lines near them."""
    edges = np.array(Tiling.within_room(image.shape, ROOM).edges[0][1:-1])

    def step(lines: Any) -> float:
        pairs = ((image, gaps), (image.T, gaps.T))
        return float(
            np.concatenate(
                [abs(a[lines] - a[lines - 1])[g[lines] & g[lines - 1]] for a, g in pairs]
            ).mean()
        )

    return step(edges) / np.mean([step(edges + shift) for shift in (-60, -45, 45, 60)])


def streaming() -> Table:
    (folder := WORK / "streaming").mkdir(parents=True, exist_ok=True)
    if not (folder / "in.tif").exists():
        subprocess.run([sys.executable, __file__, folder], check=True)  # a child inherits our peak
    command = [sys.executable, "-m", "fieldfit", "fill", "in.tif", "out.tif", "--std", "std.tif"]
    start = time.perf_counter()
    process = subprocess.Popen(
        command, cwd=folder, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    )
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise SystemExit("the fill failed")
    given, mean, std = (
        rasterio.open(folder / f"{name}.tif").read(1) for name in ("in", "out", "std")
    )
    gaps = given == 0
    errors = mean[gaps] - np.load(folder / "truth.npy")[gaps]
    return [
        [
            "Gaps",
            "Minutes",
            "Peak memory, GB",
            "RMSE",
            "Coverage",
            "Seam in the fill",
            "Seam in its errors",
        ],
        [
            f"{gaps.sum():,}",
            f"{seconds / 60:.1f}",
            f"{usage.ru_maxrss * 1024 / 1e9:.2f}",
            f"{np.sqrt(np.mean(errors**2)):.1f}",
            f"{np.mean(abs(errors) < 1.96 * std[gaps]):.3f}",
            *(f"{_seam(image, gaps):.2f}" for image in (mean, std)),
        ],
    ]


if __name__ == "__main__":
    _make(Path(sys.argv[1]))
