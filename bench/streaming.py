"""A raster of the size of a Sentinel-2 tile, filled by the command under a cap on its memory."""

import contextlib
import functools
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import rasterio
import scipy

from fieldfit.filling.job import ROOM
from fieldfit.sites.tiling import Tiling
from harness import WORK, environment, python_of
from pages import Table
from peers import status

SIDE, CAP = 10_980, 2 * 10**9
_FOLDER = WORK / "streaming"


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


@functools.cache
def filled_by(peer: str | None) -> dict[str, float]:
    """The seconds and the peak of memory. Each peer has a folder for its results."""
    shutil.rmtree(folder := _FOLDER / (peer or "ours"), ignore_errors=True)
    folder.mkdir(parents=True)
    if not (_FOLDER / "in.tif").exists():
        subprocess.run([sys.executable, __file__], check=True)
    return measured(peer, ["fill", "../in.tif", "out.tif", "--std", "std.tif"], folder, CAP)


def measured(peer: str | None, words: list[str], folder: Path, cap: int = -1) -> dict[str, float]:
    """Give the command's seconds and its peak of memory, under any cap on its address space."""
    command = [python_of(peer), "-m", "fieldfit", *words]
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command, cwd=folder, env=environment(), stdout=sys.stderr) as process:
        process.rlimit(psutil.RLIMIT_AS, (cap, cap))
        while process.poll() is None:
            # The peak that the system reports at the end would include this process's own.
            with contextlib.suppress(IndexError):  # it has just ended
                peak = status("VmHWM", process.pid)
            time.sleep(0.2)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return {"seconds": time.perf_counter() - start, "bytes": peak}


def streaming() -> Table:
    run, paths = filled_by(None), ("in.tif", "ours/out.tif", "ours/std.tif")
    given, mean, std = (rasterio.open(_FOLDER / path).read(1) for path in paths)
    gaps = given == 0
    errors = mean[gaps] - np.load(_FOLDER / "truth.npy")[gaps]
    figures = {
        "Cells filled": f"{gaps.sum():,}",
        "Minutes": f"{run['seconds'] / 60:.1f}",
        "Peak memory, GB": f"{run['bytes'] / 1e9:.2f}",
        "RMSE": f"{np.sqrt(np.mean(errors**2)):.1f}",
        "Coverage": f"{np.mean(abs(errors) < 1.96 * std[gaps]):.3f}",
        "Seam in the fill": f"{_seam(mean, gaps):.2f}",
        "Seam in the error bars": f"{_seam(std, gaps):.2f}",
    }
    return [list(figures), list(figures.values())]


if __name__ == "__main__":
    _make(_FOLDER)
