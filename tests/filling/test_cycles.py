"""Cycles in a series."""

import numpy as np
import pandas as pd
import pytest

import fieldfit as ff


def hourly(seed, daily=5.0, weekly=0.0):
    hours = np.arange(24 * 120)
    wander = ff.simulate(ff.Matern(0.5, 1, 12, 0.05), ff.Grid(hours.shape), seed=seed)
    cycles = daily * np.sin(hours * np.pi / 12) ** 3 + weekly * (hours % 168 >= 120)
    truth = pd.Series(wander + cycles, pd.date_range("2021", periods=len(hours), freq="h"))
    return truth, truth.mask((hours + 100 * seed) % 500 > 420)


@pytest.mark.parametrize(("weekly", "term"), [(0, "daily"), (4, "weekly")])
def test_gaps_of_days_keep_the_cycle(weekly, term):
    scores = []
    for seed in range(3):
        truth, holed = hourly(seed, weekly=weekly)
        filled = ff.fill(holed)
        assert term in filled.selection.chosen.trend
        scores.append(ff.score(truth.where(holed.isna()), *filled))
    assert np.mean([one.rmse for one in scores]) < 1.25
    assert 0.92 < np.mean([one.coverage for one in scores]) < 0.98


def test_a_bare_series_finds_its_period():
    assert "period 24" in ff.fill(hourly(0)[1].to_numpy()).selection.chosen.trend


def test_no_cycle_does_no_harm():
    errors = []
    for seed in range(4):
        truth, holed = hourly(seed, daily=0)
        errors.append(
            [(ff.fill(holed, trend=one).mean - truth).std() for one in (None, "constant")]
        )
    chosen, plain = np.mean(errors, axis=0)
    assert chosen < 1.02 * plain


def test_a_hidden_year_of_co2_keeps_its_cycle(data):
    truth = pd.read_csv(data / "co2.csv", index_col=0, parse_dates=True).co2
    hidden = truth.index.year == 1985
    found = ff.fill(truth.mask(hidden)).mean[hidden]
    assert found.corr(truth[hidden]) > 0.97
    assert (found - truth[hidden]).abs().max() < 1.2


def test_a_cycle_needs_a_series_with_dates():
    with pytest.raises(ff.InputError, match="dates"):
        ff.fill(hourly(0)[1].to_numpy(), trend="daily")
