import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fieldfit as ff
from fieldfit.inputs import as_field

MODEL = ff.Matern(0.5, 4, 80, 0.05, 2, 30)


@pytest.fixture
def array(scene):
    coords = {
        "y": ("y", 900 - 10.0 * np.arange(48), {"units": "m"}),
        "x": ("x", 20.0 * np.arange(40), {"units": "m"}),
    }
    return xr.DataArray(scene, coords, ("y", "x"), "heat", {"units": "K"})


def test_any_storage_gives_the_same_fit_and_fill(array, scene):
    template = ff.Matern(ratio=None, angle=None)
    expected = ff.fit(scene[::-1].T, template, sites=ff.Grid((40, 48), (20, 10))).model
    filled = ff.fill(array, MODEL)
    for other in (
        array,
        array.T,
        array[::-1, ::-1],
        array.expand_dims(time=[3]).transpose("x", "time", "y"),
    ):
        assert ff.fit(other, template).model == expected
        mean = ff.fill(other, MODEL).mean
        assert (mean.dims, mean.name, mean.attrs) == (other.dims, "heat", {"units": "K"})
        assert mean.coords.equals(other.coords)
        assert abs(mean - filled.mean).max() == 0


def test_units_samples_targets_and_masks(array):
    fit = ff.fit(array)
    assert "K^2 / m" in fit.summary()
    assert "<table>" in fit._repr_html_()
    assert fit.sample(2, seed=0).dims == ("sample", "y", "x")
    xr.testing.assert_allclose(
        fit.predict(array[::2, 3:].T).mean, fit.predict().mean[::2, 3:].T, atol=1e-5
    )
    mask = (array.x > 400) & (array.y > 0)
    assert ff.fill(array, MODEL, mask=mask).mean.isnull().equals(array.isnull() & mask)
    with pytest.raises(ff.InputError, match="same sites"):
        ff.fill(array, MODEL, mask=mask[1:])


def test_axes(array):
    rounded = array.assign_coords(x=(5e5 + 3.3 * np.arange(40)).astype("f4"), y=array.y.values)
    assert as_field(rounded).sites.spacing[0] == pytest.approx(3.3, rel=1e-3)
    lacking = as_field(array.drop_isel(y=5))
    assert lacking.sites.shape == (40, 48)
    assert np.isnan(lacking.values[:, 42]).all()
    uneven = array.assign_coords(x=array.x.copy(data=array.x.values**1.1))
    assert isinstance(as_field(uneven).sites, ff.Points)
    assert ff.fill(uneven, MODEL).mean.notnull().all()
    with pytest.raises(ff.InputError, match=r"along 'time'.*1, 2"):
        ff.fit(array.expand_dims(time=2))


def test_longitude_and_latitude(scene):
    def located(lon, lat):
        return xr.DataArray(scene, [("lat", lat), ("lon", lon)])

    lon, lat = np.arange(-20, 20) / 10, 50 + np.arange(48) / 10
    west, east = located(lon, lat), located(lon % 360, lat).sortby("lon")
    assert as_field(west).sites.spacing == pytest.approx(
        (11.1195 * np.cos(np.radians(52.35)), 11.1195), rel=1e-4
    )
    assert ff.fit(east).model.parameters == pytest.approx(ff.fit(west).model.parameters)
    wide = as_field(located(lon * 20, np.linspace(10, 70, 48)))
    np.testing.assert_allclose(np.linalg.norm(wide.sites.coords, axis=1), 6371.0088)


def test_undecoded_attributes_are_applied(array):
    packed = (
        (array * 100)
        .round()
        .fillna(-32768)
        .astype("i2")
        .assign_attrs(_FillValue=-32768, scale_factor=0.01)
    )
    np.testing.assert_allclose(as_field(packed).values, as_field(array).values, atol=0.005)
    assert "scale_factor" not in ff.fill(packed, MODEL).mean.attrs


@pytest.mark.parametrize(
    ("frequency", "days", "zone"),
    [
        ("7D", 7, None),
        ("h", 1 / 24, "Europe/Paris"),
        ("MS", 30.436875, None),
        ("ME", 30.436875, None),
    ],
)
def test_a_dated_series(frequency, days, zone):
    values = ff.simulate(ff.Matern(0.5, 1, 9, 0.01), ff.Grid(1500), seed=0)
    values[100:120] = values[500] = np.nan
    series = pd.Series(
        values,
        pd.date_range(
            "1900-01-01" if days > 1 else "2020-01-01", periods=1500, freq=frequency, tz=zone
        ),
        name="flow",
    )
    filled = ff.fill(series, ff.Matern())
    assert filled.mean.index.equals(series.index)
    assert filled.mean.name == "flow"
    assert filled.fit.diagnostics["solver"] == "lattice"
    assert filled.fit.model.range == pytest.approx(days * ff.fit(values).model.range)
    assert ff.fit(series.dropna()).predict(series.index).mean.iloc[110] == pytest.approx(
        filled.mean.iloc[110], abs=1e-5
    )


def test_a_data_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(80), "Northing": rng.random(80), "Easting": rng.random(80)})
    sites = ff.Points(frame[["Easting", "Northing"]])
    frame["lead"] = ff.simulate(ff.Matern(0.5, 1, 0.4, 0), sites, seed=0)
    fit, plain = ff.fit(frame), ff.fit(frame.lead, sites=sites)
    assert fit.model == plain.model
    np.testing.assert_allclose(fit.predict(frame.iloc[:5, 1:3]).mean, plain.predict().mean[:5])
