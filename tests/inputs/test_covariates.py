"""Covariates are matched by name and label, sampled from rasters, and may be classes."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import cases
import fieldfit as ff
from cases import HOLED, TRUTH, band, raster, run, stations

pytestmark = pytest.mark.usefixtures("here")


MODEL = ff.Matern(0.5, 0.01, 100, 0.001)
HEIGHT = 1000 + 300 * np.sin(np.indices(cases.SHAPE).prod(axis=0) / 25)


def surveyed(n, seed):
    rng, table = np.random.default_rng(seed), stations(n, seed)
    table["height"], table["slope"] = rng.random((2, n)) * [[1000], [10]]
    table["soil"] = rng.choice(["clay", "loam", "sand"], n)
    table["temp"] = (
        3 * table.slope - table.height / 100 + table.soil.map({"clay": 0, "loam": 9, "sand": 2})
    )
    return table


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda columns: list(columns.values())])
def test_any_order_of_names_and_rows(form):
    table, new, names = surveyed(60, 0), surveyed(20, 1), ["height", "slope", "soil"]
    shuffled, later = table.sample(frac=1, random_state=0), new[::-1]
    fit = ff.fit(
        table[["x", "y", "temp"]], MODEL, trend=form({name: shuffled[name] for name in names})
    )
    np.testing.assert_allclose(fit.coefficients[1:], [-0.01, 3, 9, 2], atol=1e-6)
    found = fit.predict(
        new[["x", "y"]], covariates=form({name: later[name] for name in names[::-1]})
    )
    np.testing.assert_allclose(found.mean, new.temp, atol=1e-6)
    np.testing.assert_allclose(fit.predict(new).mean, new.temp, atol=1e-6)
    with pytest.raises(ff.InputError, match="height, slope, soil"):
        fit.predict(new, covariates=new[["x", "height", "slope"]])


def test_a_series_beside_bare_sites_is_matched_too():
    table = surveyed(60, 0)
    values = 3 * table.slope
    fit = ff.fit(values, MODEL, sites=ff.Points(table[["x", "y"]]), trend=table.slope[::-1])
    assert fit.coefficients[1] == pytest.approx(3)


def test_a_class_that_no_sample_has():
    table, new = surveyed(60, 0), surveyed(20, 1)
    table["soil"] = pd.Categorical(table.soil, ["peat", "sand", "loam", "clay"])
    new.loc[3, "soil"] = "peat"
    with pytest.warns(ff.FieldfitWarning, match="class peat"):
        mean, std = ff.fill(table, MODEL, trend=["height", "slope", "soil"], at=new)
    assert np.flatnonzero(mean.isna()).tolist() == np.flatnonzero(std.isna()).tolist() == [3]
    np.testing.assert_allclose(mean.drop(3), new.temp.drop(3), atol=1e-6)


def test_columns_on_the_command_line():
    surveyed(60, 0).to_csv("in.csv", index=False)
    surveyed(20, 1).to_csv("at.csv", index=False)
    options = (
        "--covariate height --covariate slope --covariate soil --variance 1 --range 50 --nugget 0.1"
    )
    run(f"fill in.csv out.csv --at at.csv {options} --save-model m.json")
    out = pd.read_csv("out.csv")
    np.testing.assert_allclose(out.temp_predicted, out.temp, atol=1e-6)
    assert "covariate 'height' at the targets" in run(
        f"fill in.csv out.tif --resolution 50 {options}", 2
    )
    assert "give --covariate" in run("fill in.csv out.csv --variable temp --model m.json", 2)


@pytest.mark.parametrize("layered", [False, True])
def test_a_raster_is_sampled_at_the_data_and_at_the_targets(layered):
    raster("dem.tif", HEIGHT)
    table = stations(40)
    dem = ff.read("dem.tif").data
    height = dem.interp(x=xr.DataArray(table.x), y=xr.DataArray(table.y)).values
    table["temp"] = 20 - 0.0065 * height + np.random.default_rng(0).normal(0, 0.01, 40)
    table["x"], table["y"] = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(
        table.x, table.y
    )
    table = table.rename(columns={"x": "lon", "y": "lat"})
    table = (
        pd.concat([table.assign(date=f"2020-01-0{day}") for day in (1, 2)]) if layered else table
    )
    table.to_csv("in.csv", index=False)
    run("fill in.csv out.tif --covariate dem.tif --like dem.tif")
    np.testing.assert_allclose(band("out.tif", 1 + layered), 20 - 0.0065 * HEIGHT, atol=0.03)
    raster("small.tif", HEIGHT[:8])
    assert "covariates are missing" in run("fill in.csv out.csv --covariate small.tif", 2)


def test_a_raster_of_classes_and_a_variable_of_the_input():
    classes = (np.indices(cases.SHAPE).sum(axis=0) % 3 + 1).astype("u1")
    raster("cover.tif", classes, edit=lambda file: file.write_colormap(1, {1: (9, 9, 9, 255)}))
    effect = np.array([0, 0, 30, 10])[classes]
    raster("in.tif", HOLED + effect)
    run("fill in.tif out.tif --covariate cover.tif --nu 1.5")
    np.testing.assert_allclose(band("out.tif"), TRUTH + effect, atol=0.3)
    both = (
        cases.lonlat_array(HOLED + HEIGHT).to_dataset().assign(height=cases.lonlat_array(HEIGHT).T)
    )
    both.to_netcdf("in.nc")
    run("fill in.nc out.nc --covariate height --nu 1.5")
    np.testing.assert_allclose(xr.load_dataset("out.nc").sst, TRUTH + HEIGHT, atol=0.3)
