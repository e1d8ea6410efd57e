"""pyDINEOF in its own environment: python dineof.py FILE.npz, which it rewrites filled."""

import sys
import time

import numpy as np
import pydineof
import xarray as xr

_SHIFT = 10  # it takes logarithms, so the values must lie well above zero

if __name__ == "__main__":
    file = dict(np.load(sys.argv[1]))
    _, height, width = file["values"].shape
    coords = {"time": file["time"], "y": np.arange(height), "x": np.arange(width)}
    stack = xr.DataArray(file["values"] + _SHIFT, coords)
    modes = min(20, len(stack) - 7)  # it needs more dates than Lanczos vectors
    start = time.perf_counter()
    filled = pydineof.run_2D(stack, nev=modes, ncv=modes + 6, seed=0)
    seconds = time.perf_counter() - start
    np.savez(sys.argv[1], values=filled.transpose(*stack.dims).values - _SHIFT, seconds=seconds)
