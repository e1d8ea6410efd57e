"""Anisotropy over the globe, and at ratios of thousands."""

import numpy as np
import pandas as pd
import pytest

import fieldfit as ff
import oracle


def globe(n, seed):
    rng = np.random.default_rng(seed)
    return ff.Points.from_lonlat(
        rng.uniform(-180, 180, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))
    )


@pytest.mark.parametrize("angle", [0, 90])
def test_a_band_over_the_globe_is_recovered_and_kriged_exactly(angle):
    sites, targets = globe(700, 0), globe(30, 1)
    truth = ff.Matern(1.5, 1, 2500, 0.01, 4, angle, on_sphere=True)
    y = oracle.draw(truth, sites.coords, 0)
    fit = ff.fit(y, ff.Matern(1.5, ratio=None, angle=None), sites=sites, trend="zero")
    assert fit.model.angle == angle
    low, high = fit.confint(0.99)["ratio"]
    assert 2 < low < 4 < high < 8
    assert fit.loglik > fit.loglik_at(truth)
    mean = oracle.krige(fit.model, sites.coords, y, targets.coords)[0]
    np.testing.assert_allclose(fit.predict(targets).mean, mean, atol=1e-6)
    assert ff.fill(y, sites=sites, at=targets).selection.chosen.anisotropic


def test_a_slanted_axis_over_the_globe_is_refused():
    with pytest.raises(ff.InputError, match="east-west"):
        ff.simulate(ff.Matern(0.5, 1, 900, 0, 2, 30), globe(50, 0))


def test_a_section_is_filled_as_well_in_metres_as_in_kilometres():
    grid = ff.Grid((21, 18), (15, 12))
    truth = ff.simulate(ff.Matern(1.5, 1, 70, 0, 3), grid, seed=0).ravel()
    x, depth = grid.coords.T
    gaps, x = x % 30 > 0, x + np.repeat(np.random.default_rng(0).normal(0, 0.5, 21), 18)
    errors = []
    for unit in (1, 1000):
        table = pd.DataFrame({"x": unit * x, "y": depth, "v": np.where(gaps, np.nan, truth)})
        filled = ff.fill(table)
        errors.append((filled.mean - truth)[gaps].std())
    assert filled.fit.model.ratio > 1000
    assert errors[1] < 1.2 * errors[0]
