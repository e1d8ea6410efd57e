import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import fieldfit as ff


@pytest.fixture(scope="module")
def fit(scene):
    coords = [
        (name, np.arange(size) * 2.0, {"units": "m"})
        for name, size in zip("yx", scene.shape, strict=True)
    ]
    return ff.fit(xr.DataArray(scene, coords, name="heat", attrs={"units": "K"}))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_maps_show_the_values_with_units(scene):
    array = xr.DataArray(
        scene, [("lat", 50 + np.arange(48) / 10), ("lon", np.arange(40) / 10)], attrs={"units": "K"}
    )
    filled = ff.fill(array, ff.Matern())
    axes = ff.plot.maps(array, filled).axes
    for ax, expected in zip(axes, (array, *filled), strict=True):
        np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), expected)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    data, mean, std = (ax.collections[0] for ax in axes)
    assert data.colorbar is None and data.get_clim() == mean.get_clim()
    assert mean.colorbar.ax.get_ylabel() == "value (K)"
    assert std.colorbar.ax.get_ylabel() == "standard deviation (K)"


@pytest.mark.parametrize("start", [0, -180])
def test_angles_get_colours_that_go_round(scene, start):
    angles = (40 * scene - start) % 360 + start
    for ax in ff.plot.maps(angles, ff.fill(angles, circular=360)).axes[:2]:
        drawn = ax.collections[0]
        assert (drawn.get_cmap().name, drawn.get_clim()) == ("twilight", (start, start + 360))
    turned = ff.plot.maps(angles + 360, ff.fill(angles, ff.Matern()), circular=360).axes[0]
    assert turned.collections[0].get_array().max() <= 360


@pytest.mark.parametrize(
    "sites",
    [ff.Grid(50), ff.Grid((5, 6, 7)), ff.designs.random_with_holes(50)],
    ids=["series", "volume", "points"],
)
def test_maps_of_other_sites(sites):
    model = ff.Matern(0.5, 1, 2, 0.1)
    values = ff.simulate(model, sites, seed=0)
    figure = ff.plot.maps(values, ff.fill(values, model, sites=sites))
    assert len(figure.axes) == (1 if sites.dimension == 1 else 3)


@pytest.mark.parametrize("shape", [(6, 900), (900, 6), (40, 200), (200, 40), (50, 60)])
@pytest.mark.parametrize("alone", [False, True])
def test_maps_of_any_shape_are_large_enough_to_read(shape, alone):
    values = np.random.default_rng(0).random(shape)
    figure = ff.plot.maps(
        values, ff.Prediction(values, values), alone=0 * values if alone else None
    )
    figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert len(boxes) == 3 + alone
    for k, ax in enumerate(figure.axes):
        assert min(ax.get_window_extent().size) > figure.dpi
        assert not any(boxes[k].overlaps(other) for other in boxes[:k])


def test_variogram(fit, scene):
    ax = ff.plot.variogram(fit, replicates=10).axes[0]
    distance, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(
        curve, fit.model.nugget + fit.model.variance * (1 - np.exp(-distance / fit.model.range))
    )
    np.testing.assert_allclose(ax.lines[1].get_ydata(), ff.variogram(scene).semivariance)
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == (
        "distance (m)",
        "semivariance (K^2)",
        1,
    )


def test_estimating_function_crosses_at_the_estimate(fit):
    ranges, values = ff.plot.estimating_function(fit).axes[0].lines[0].get_data()
    assert np.interp(fit.model.range, ranges, values) == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("y", ["variance", "nugget"])
def test_likelihood_surface(fit, y):
    ax, bar = ff.plot.likelihood_surface(fit, y, points=5).axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("range (m)", f"{y} (K^2)")
    assert "log-likelihood" in bar.get_ylabel()


def test_residuals(fit):
    scores = fit.cross_validate("random")
    assert f"{scores.coverage:.1%}" in ff.plot.residuals(scores).axes[0].get_title()


def test_a_map_from_points_runs_the_same_way_as_they_do():
    x, y = np.random.default_rng(0).uniform(0, [8, 4], (200, 2)).T
    sites, grid = ff.Points(np.c_[x, y]), ff.Grid((16, 8), spacing=0.5)
    filled = ff.fill(np.sin(x), ff.Matern(1.5, 1, 3, 0.01), sites=sites, at=grid)
    ax = ff.plot.maps(np.sin(x), filled, sites=sites, at=grid).axes[1]
    corners = ax.collections[0].get_coordinates()
    across = (corners[1:, 1:, 0] + corners[:-1, :-1, 0]) / 2
    assert ax.get_xlabel() == "x"
    np.testing.assert_allclose(ax.collections[0].get_array(), np.sin(across), atol=0.2)
