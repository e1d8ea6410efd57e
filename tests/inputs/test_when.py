"""Dates, calendars and the ways that tables spell them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cases
import fieldfit as ff
from cases import TRUTH, run, typed

pytestmark = pytest.mark.usefixtures("here")


EXACT = ff.Matern(1.5, 100, 200, 0)


@pytest.mark.parametrize("into", ["start", "middle", "end"])
def test_a_monthly_series_goes_through_its_own_dates(into):
    months = pd.date_range("2001-01-01", periods=40, freq="ME" if into == "end" else "MS")
    months = months + pd.Timedelta(days=14 * (into == "middle"))
    series = pd.Series(10 * np.sin(np.arange(40) / 2), months)
    fit, days = ff.fit(series, EXACT), pd.date_range(months[0], months[-1])
    daily = fit.predict(days).mean
    np.testing.assert_allclose(daily[months], series, atol=1e-6)
    for some in (days[[45]], days[days.day == 1], days[days.day == 28], days[::97]):
        np.testing.assert_allclose(fit.predict(some).mean, daily[some], atol=1e-9)
    np.testing.assert_allclose(fit.predict(days.to_numpy()[:5]).mean, daily[:5])


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian"])
@pytest.mark.parametrize("frequency", ["D", "MS"])
def test_model_calendars(calendar, frequency):
    dates = xr.date_range("2001-01-01", periods=200, freq=frequency, calendar=calendar)
    series = xr.DataArray(10 * np.sin(np.arange(200) / 9), [("time", dates)])
    fit = ff.fit(series, EXACT)
    assert isinstance(fit.sites, ff.Grid)
    np.testing.assert_allclose(fit.predict(series[150:153]).mean, series[150:153], atol=1e-6)
    ordinary = pd.DatetimeIndex([str(dates[150])])
    assert fit.predict(ordinary).mean.iloc[0] == pytest.approx(series[150].item(), abs=1e-6)
    if calendar == "noleap":
        with pytest.raises(ff.InputError, match=r"2004-02-29.*noleap"):
            fit.predict(pd.DatetimeIndex(["2004-02-29"]))
    ff.plot.data(series)


def test_time_zones():
    dates = pd.date_range("2024-03-30", periods=72, freq="h", tz="Europe/Paris")
    series = pd.Series(np.sin(np.arange(72) / 4), dates.rename("time"))
    array, model = xr.DataArray(series), ff.Matern(1.5, 1, 0.5, 0)
    filled = ff.fill(array.where(np.arange(72) != 30), model).mean
    assert filled.indexes["time"].equals(dates)
    assert filled[30] == pytest.approx(series.iloc[30], abs=0.01)
    fit = ff.fit(array, model)
    np.testing.assert_allclose(fit.predict(dates.tz_convert("Asia/Tokyo")).mean, series, atol=1e-6)
    with pytest.warns(ff.FieldfitWarning, match="time zone"):
        fit.predict(dates.tz_localize(None))


def test_months_since():
    months = ("time", [0.5, 1.5], {"units": "months since 1960-01-01"})
    xr.concat([cases.lonlat_array(), cases.lonlat_array() + 1], "time").assign_coords(
        time=months
    ).to_netcdf("in.nc")
    run("fill in.nc out.nc --nu 1.5")
    out = xr.load_dataset("out.nc", decode_times=False)
    assert (out.time.values.tolist(), out.time.units) == ([0.5, 1.5], months[2]["units"])
    np.testing.assert_allclose(out.sst, [TRUTH, TRUTH + 1], atol=0.3)
    series = xr.DataArray(np.arange(24.0), {"time": ("time", np.arange(24) + 0.5, months[2])})
    found = (
        ff.fit(series, ff.Matern(1.5, 100, 20, 0)).predict(pd.DatetimeIndex(["1960-04-16"])).mean
    )
    assert found.iloc[0] == pytest.approx(3, abs=1e-6)


HOURS = pd.date_range("2024-02-27", periods=96, freq="h")
MONTHS = pd.date_range("2000-01-01", periods=60, freq="MS")
SPELLINGS = {
    "date and time": (HOURS, {"Date": "%Y-%m-%d", "Time": "%H:%M"}),
    "date and hour": (HOURS, {"date": "%d.%m.%Y", "hour": "%H"}),
    "date and hhmm": (HOURS, {"date": "%Y%m%d", "time": "%H%M"}),
    "twelve hours": (HOURS, {"Date": "%m/%d/%Y", "Time": "%I:%M %p"}),
    "four columns": (HOURS, {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"}),
    "day of the year": (HOURS, {"YEAR": "%Y", "DOY": "%j", "HR": "%H"}),
    "compact hours": (HOURS, {"timestamp": "%Y%m%d%H"}),
    "iso": (HOURS, {"valid": "%Y-%m-%dT%H:%M:%S"}),
    "yyyymm": (MONTHS, {"date": "%Y%m"}),
    "yyyy-mm": (MONTHS, {"month": "%Y-%m"}),
    "year and month": (MONTHS, {"Year": "%Y", "Month": "%b"}),
    "months": (MONTHS, {"date": "%Y-%m-%d"}),
    "month ends": (MONTHS + pd.offsets.MonthEnd(0), {"date": "%Y-%m-%d"}),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_times_however_spelt_and_absent_rows(spelling):
    dates, forms = SPELLINGS[spelling]
    truth = 10 + 5 * np.sin(np.arange(len(dates)) * np.pi / 12)
    whole = pd.DataFrame({name: dates.strftime(form) for name, form in forms.items()})
    whole["site"], whole["level"] = "A", truth.round(3).astype(str)
    table = whole.drop([17, 18, 47])
    table.loc[30, "level"] = ""
    table.to_csv("in.csv", index=False)
    assert "Added 3 absent" in run("fill in.csv out.csv --nu 2.5")
    out = typed("out.csv")
    assert out.drop(columns="level").values.tolist() == whole.drop(columns="level").values.tolist()
    np.testing.assert_allclose(out.level.astype(float), truth, atol=0.05)
    with pytest.warns(ff.FieldfitWarning, match="3 of its regular steps are absent"):
        ff.fill(pd.read_csv("in.csv").fillna(10), ff.Matern())
    assert ff.fit(pd.read_csv("in.csv")).sites.shape == (len(dates),)


def test_irregular_dates_get_no_rows():
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.cumsum([3, 5, 4, 1, 6] * 8), "D")
    pd.DataFrame({"date": dates, "v": np.sin(np.arange(40) / 4)}).to_csv("in.csv", index=False)
    assert "no gaps" in run("fill in.csv out.csv --nu 1.5")


@pytest.mark.parametrize(
    ("step", "frequency"), [("1D", "D"), ("12h", "12h"), ("1MS", "MS"), ("3ME", "3ME")]
)
def test_a_resolution_in_time(step, frequency):
    pd.DataFrame({"date": MONTHS, "v": np.arange(60.0)}).to_csv("in.csv", index=False)
    run(f"fill in.csv out.csv --resolution {step} --nu 1.5")
    out = pd.read_csv("out.csv", parse_dates=["date"])
    assert out.date.tolist() == pd.date_range(MONTHS[0], MONTHS[-1], freq=frequency).tolist()
    expected = np.interp(
        out.date.to_numpy("datetime64[s]").astype(float), MONTHS.as_unit("s").asi8, range(60)
    )
    np.testing.assert_allclose(out.v, expected, atol=0.05)
    assert "duration" in run("fill in.csv out.csv --resolution soon", 2)


def test_counted_days_with_a_clock():
    pd.DataFrame(
        {"Date": 45349 + np.arange(96) // 24, "Time": HOURS.strftime("%H:%M"), "v": 1.5}
    ).to_csv("in.csv", index=False)
    assert ff.read("in.csv").sites.spacing == pytest.approx((1 / 24,))
