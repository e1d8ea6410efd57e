"""Simulated stacks of each kind that borrowing is for."""

import numpy as np
import pandas as pd
import xarray as xr

import fieldfit as ff

GRID = ff.Grid((30, 36))


def labelled(values):
    times = pd.date_range("2020-01-01", periods=len(values))
    coords = {
        "time": times,
        "y": np.arange(values.shape[1]) * 1.0,
        "x": np.arange(values.shape[2]) * 1.0,
    }
    return xr.DataArray(values, coords, ("time", "y", "x"), name="v")


def fields(count, seed, range=8, nu=0.5):
    return ff.simulate(ff.Matern(nu, 1, range, 0), GRID, n=count, seed=seed)


def clouded(truth, seed):
    return truth.where(fields(len(truth), seed + 1000, 4, 1.5) < 0.6)


def lasting(count=12, seed=0):
    """Two fixed patterns in changing measure, under a level and a weak field for each date."""
    rng = np.random.default_rng(seed)
    patterns = np.tensordot(rng.normal(1, 0.7, (count, 2)), fields(2, seed, 3), 1)
    return labelled(patterns + 0.4 * fields(count, seed + 500) + rng.normal(0, 3, (count, 1, 1)))


def passing(count=16, seed=0):
    model = ff.Matern(1, 1, 4, 0, stretch=0.6)
    return labelled(
        np.moveaxis(ff.simulate(model, ff.Grid((*GRID.shape, count)), seed=seed), -1, 0)
    )


def independent(count=8, seed=0):
    return labelled(fields(count, seed))


def scored(truth, holed, filled):
    return ff.score(truth.where(holed.isnull()).values, filled.mean.values, filled.std.values)
