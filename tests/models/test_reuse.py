"""A fitted model is complete: it brings its trend, and knows its unit of length."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fieldfit as ff
from cases import run

pytestmark = pytest.mark.usefixtures("here")
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def series():
    hours = np.arange(400)
    wander = ff.simulate(ff.Matern(1, 1, 15, 0.01), ff.Grid(400), seed=4)
    values = np.where(abs(hours - 125) < 25, np.nan, 6 * np.sin(hours * np.pi / 12) + wander)
    return xr.DataArray(values, [("time", pd.date_range("2023", periods=400, freq="h"))], name="t")


def test_a_model_keeps_its_cycle_on_every_path(series):
    first = ff.fill(series)
    assert "daily" in first.fit.model.trend
    ff.save_model("of_fit.json", first.fit)
    ff.save_model("model.json", first.fit.model)
    series.to_netcdf("in.nc")
    run("fill in.nc out.nc --model model.json")
    found = [xr.load_dataarray("out.nc")]
    for model in (first.fit.model, ff.load_model("of_fit.json"), ff.load_model("model.json")):
        found += [ff.fill(series, model).mean, ff.fill_tiled(series, model, tile=150).mean]
        found.append(ff.fit(series, model).predict().mean.where(series.isnull(), series))
    for mean in found:
        xr.testing.assert_allclose(mean, first.mean, atol=0.02)
    assert ff.fit(series, model, trend="constant").model.trend == "constant"
    assert ff.fill(series, model, trend="linear").fit.model.trend == "linear"


def in_units(units, step):
    values = ff.simulate(ff.Matern(0.5, 1, 5, 0.01), ff.Grid((20, 20)), seed=0)
    coords = {name: (name, step * np.arange(20), {"units": units}) for name in "yx"}
    return xr.DataArray(values, coords, ("y", "x")).where(values < 1)


def test_a_range_in_metres_is_not_applied_to_kilometres():
    metres, kilometres = in_units("metres", 30), in_units("km", 0.03)
    ff.save_model("model.json", fit := ff.fit(metres))
    model = ff.load_model("model.json")
    for call in (ff.fit, ff.fill, ff.fill_tiled):
        with pytest.raises(
            ff.InputError, match=f"in m, and these.*km; give range={model.range / 1e3:.6g}"
        ):
            call(kilometres, model)
    converted = ff.fill(kilometres, model.replace(range=model.range / 1000))
    np.testing.assert_allclose(converted.mean, ff.fill(metres, fit.model).mean, atol=1e-6)


def test_missing_covariates_are_a_warning():
    values = in_units("m", 30)
    model = ff.fit(values, trend=values.x + 0 * values.y).model
    for call in (ff.fit, ff.fill):
        with pytest.warns(ff.FieldfitWarning, match="fitted with covariates"):
            call(values, model)


def test_stored_models_open_whole():
    model = ff.load_model(STORED / "model-format-2.json")
    assert model.treatment == ff.Treatment(0, 0, (0, None), 0.7, 1)
    assert (model.trend, model.length_units, round(model.range)) == ("constant", "m", 3437)
    with pytest.warns(ff.FieldfitWarning, match="pass trend='linear'"):
        assert ff.load_model(STORED / "model-format-1.json").length_units == "m"
