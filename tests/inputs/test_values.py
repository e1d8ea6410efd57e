"""What is a value, and what only looks like one."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cases
import fieldfit as ff
from cases import HOLED, TRUTH, raster, run, stations, typed

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    ("dtype", "attributes", "flag"),
    [
        ("i2", {"valid_range": np.array([0, 100], "i2")}, 251),
        ("i2", {"valid_max": np.int16(100), "scale_factor": 0.5, "add_offset": 200.0}, 101),
        ("f4", {"valid_min": np.float32(0)}, -1),
        ("i2", {"missing_value": np.array([-1, -2], "i2")}, -2),
        ("i2", {"scale_factor": 0.01}, -32767),
        ("f8", {}, 9.969209968386869e36),
        ("i1", {"_Unsigned": "true", "valid_range": np.array([0, -56], "i1")}, -5),
    ],
)
def test_the_cells_that_netcdf4_masks_are_gaps(dtype, attributes, flag):
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, size in zip("yx", cases.SHAPE, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("ice", dtype, ("y", "x"))
        variable.setncatts(attributes)
        variable.set_auto_maskandscale(False)
        variable[:] = np.where(np.isnan(HOLED), flag, 10 * (TRUTH - 285)).astype(dtype)
    with netCDF4.Dataset("in.nc") as file:
        expected = file["ice"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).sum() == 25
    np.testing.assert_allclose(ff.read("in.nc").values, expected, rtol=1e-6)
    for scaled in (True, False):
        with xr.open_dataset("in.nc", mask_and_scale=scaled) as file:
            assert ff.fit(file.ice).n == 295
    run("fill in.nc out.nc --nu 1.5")
    with netCDF4.Dataset("out.nc") as file:
        assert not np.ma.count_masked(file["ice"][:])


def test_nodata_names_the_stored_value():
    stored = np.nan_to_num(100 * (HOLED - 280), nan=0).astype("i2")
    stored[0, 0] = -1000  # which unpacks to 0

    def pack(file):
        file.scales, file.offsets = [0.01], [10]

    values = ff.read(raster("in.tif", stored, edit=pack), nodata=0).values
    np.testing.assert_array_equal(np.isnan(values), np.isnan(HOLED))


def test_values_below_a_limit_are_never_gaps():
    table = stations().astype(str)
    table.loc[[3, 7], "temp"] = "<0.5", "< 0.2"
    table.to_csv("in.csv", index=False)
    with pytest.warns(ff.FieldfitWarning, match="2 values .* limits of detection.*line 5"):
        assert ff.read("in.csv").values[[3, 7]].tolist() == [0.5, 0.2]
    assert "limit" in run("fill in.csv out.csv --nu 0.5")
    assert typed("out.csv").equals(typed("in.csv"))
    for word in ("ND", "n.d.", "<LOD", "BDL"):
        table.assign(temp=table.temp.replace("<0.5", word)).to_csv("in.csv", index=False)
        message = run("fill in.csv out.csv", 2)
        assert "line 5" in message
        assert "not a gap" in message


@pytest.mark.parametrize(
    ("label", "by", "placed"),
    [("Total", np.sum, True), ("", np.sum, True), ("Mean", np.mean, True), ("SUM:", np.sum, False)],
)
def test_a_total_is_no_station(label, by, placed):
    table = stations()
    last = table.apply(by).round(2).to_frame().T
    last = last if placed else last.assign(x=np.nan, y=np.nan)
    table = pd.concat([table.assign(name=[f"S{k}" for k in range(30)]), last.assign(name=label)])
    table.to_csv("in.csv", index=False)
    assert "line 32 is a" in run("fit in.csv", 2)
    with pytest.raises(ff.InputError, match="row 30 is a"):
        ff.fit(table)
    assert ff.fit(stations().assign(name="Total")).n == 30


def test_classes_are_refused():
    classes = (np.nan_to_num(HOLED) % 3).astype("u1")
    raster(
        "in.tif", classes, nodata=0, edit=lambda file: file.write_colormap(1, {1: (9, 9, 9, 255)})
    )
    assert "classes" in run("fill in.tif out.tif", 2)
    flagged = cases.lonlat_array(classes).assign_attrs(flag_values=[0, 1, 2], flag_meanings="a b c")
    with pytest.raises(ff.InputError, match="classes"):
        ff.fill(flagged)
    ice = cases.lonlat_array(np.nan_to_num(HOLED, nan=999)).assign_attrs(
        flag_values=999, flag_meanings="land"
    )
    assert ff.fit(ice).n == 295


def test_one_value_claims_no_certainty():
    with pytest.raises(ff.InputError, match="one observed value"):
        ff.fill([np.nan, 3, np.nan])
    assert ff.fill([np.nan, 3, np.nan], ff.Matern(0.5, 1, 1, 0)).std[0] > 0.5
