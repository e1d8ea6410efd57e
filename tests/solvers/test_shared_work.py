"""The core's shortcuts for many small fits and for ranking models, against plain algebra."""

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import fieldfit as ff
import oracle
from fieldfit._support.algebra import waves_at
from fieldfit.observations.effects import lagged
from fieldfit.observations.evidence import ShrunkRegression
from fieldfit.sites import Design
from fieldfit.sites.gaps import distance_to_data
from fieldfit.solvers import LatticeSolver, SparseSolver
from fieldfit.solvers.base import Neighbourhoods
from fieldfit.solvers.scoring import can_climb, climb_in_core


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5])
@pytest.mark.parametrize("turns", [False, True])
def test_the_cores_search_reaches_the_maximum_of_the_dense_likelihood(nu, turns):
    coords = np.random.default_rng(0).random((70, 2))
    y = 3 + oracle.draw(ff.Matern(nu, 2, 0.2, 0.1, ratio=2, angle=50), coords, 1)
    template = (
        ff.Matern(nu, ratio=None, angle=None) if turns else ff.Matern(nu, ratio=1.5, angle=20)
    )
    start, ones = ff.Matern(nu, 1, 0.5, 0.5, ratio=1.5, angle=20), np.ones((70, 1))
    solver = SparseSolver(Design.whole(ff.Points(coords)), 69)
    assert can_climb(template, start, solver)
    options = {"least_nugget": 0, "polar_precision": 0, "tolerance": 1e-3}
    first, best, gain = climb_in_core(template, start, solver, np.vstack([y, ones.T]), **options)

    def loss(x):
        changed = {k: best.known(k) * np.exp(one) for k, one in zip(template.free, x, strict=True)}
        changed["ratio"] = max(changed.get("ratio", best.ratio), 1)
        return -oracle.loglik(best.replace(**changed), coords, y, ones)

    none = np.zeros(len(template.free))
    assert loss(none) - scipy.optimize.minimize(loss, none).fun < 1e-3
    assert gain == pytest.approx(-loss(none) - oracle.loglik(first, coords, y, ones), abs=1e-3)


def test_the_cores_search_stops_at_a_nugget_of_zero_and_refuses_a_singular_start():
    coords = np.random.default_rng(0).random((200, 2))
    y, solver = np.sin(3 * coords.T[:1]), SparseSolver(Design.whole(ff.Points(coords)))
    options = {"least_nugget": 0, "polar_precision": 0, "tolerance": 0.1}
    assert (
        climb_in_core(ff.Matern(), ff.Matern(0.5, 1, 1, 0.1), solver, y, **options)[1].nugget == 0
    )
    with pytest.raises(ff.ConvergenceError):
        climb_in_core(ff.Matern(5), ff.Matern(5, 1, 100, 0), solver, y, **options)


@pytest.mark.parametrize("nugget", [0.001, 0.5])
def test_another_model_kriges_well_from_kept_neighbourhoods(nugget):
    grid, model = ff.Grid((40, 40)), ff.Matern(1, 1, 4, nugget)
    values, coords = oracle.holed_field(model, grid)
    gaps, kept = Design(grid, np.isnan(values)), Neighbourhoods()
    y, solver = values[~gaps.mask], LatticeSolver(Design(grid, ~gaps.mask))
    solver.at(ff.Matern(0.5, 1, 8, nugget / 2)).local_kriging(y[None], gaps, 96, kept)
    means, variances = kept.krige(solver.at(model).for_summary())
    exact, errors = oracle.krige(model, coords, y, gaps.coords)
    assert np.sqrt(np.mean((means[0] - exact) ** 2 / (errors + nugget))) < 0.1
    np.testing.assert_allclose(np.sqrt(variances + nugget), np.sqrt(errors + nugget), rtol=0.05)


@given(st.integers(1, 3), st.integers(1, 60), st.integers(0, 99))
def test_the_nearest_sites_are_those_by_sorting(dimension, count, seed):
    coords, places = np.random.default_rng(seed).integers(0, 9, (2, 60, dimension)) / 3
    distances, found = Design.whole(ff.Points(coords)).nearest(places, count)
    every = scipy.spatial.distance.cdist(places, coords)
    np.testing.assert_allclose(distances, np.sort(every)[:, :count])
    np.testing.assert_allclose(np.take_along_axis(every, found, 1), distances)
    assert all(len(set(row)) == count for row in found)


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.floats(0, 1), st.integers(0, 99))
def test_distances_on_a_grid_are_those_by_trying_every_site(shape, share, seed):
    rng = np.random.default_rng(seed)
    grid = ff.Grid(shape, rng.uniform(0.1, 5, len(shape)))
    data = Design(grid, rng.random(shape) < share**2)
    every = scipy.spatial.distance.cdist(grid.coords, data.coords)
    found = distance_to_data(data, grid)
    np.testing.assert_allclose(found.ravel(), every.min(axis=1, initial=np.inf), atol=1e-12)


@given(st.floats(0.1, 50), st.integers(0, 99))
def test_a_lag_is_the_sum_of_the_fading_past(lag, seed):
    rng = np.random.default_rng(seed)
    times, values = np.cumsum(rng.integers(0, 3, 40)).astype(float), rng.normal(size=40)
    given = -np.expm1(-np.diff(times, prepend=-np.inf) / lag) * values
    given[0] = values[: 1 + np.searchsorted(times, times[0] + lag)].mean()
    fading = np.tril(np.exp(-abs(times[:, None] - times) / lag))
    np.testing.assert_allclose(lagged(times, values, lag), fading @ given, atol=1e-12)


@given(st.floats(-1e6, 1e6))
def test_waves_are_numpys(start):
    times = start + np.linspace(0, 8, 97)
    turns = np.outer([0.25, 3.0], times) % 1
    expected = np.vstack([np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)])
    np.testing.assert_allclose(waves_at([0.25, 3.0], times), expected, atol=1e-14)


def test_a_lone_prior_maximises_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(8, 100))
    rows = np.vstack([rng.normal(0, 0.3, 8) @ features + rng.normal(size=100), features])
    (regression := ShrunkRegression(rows @ rows.T, np.zeros(8, int), 100)).maximise()

    def deviance(logarithm):
        matrix = np.eye(100) + np.exp(logarithm) * features.T @ features
        return np.linalg.slogdet(matrix)[1] + 100 * np.log(
            rows[0] @ np.linalg.solve(matrix, rows[0])
        )

    best = scipy.optimize.minimize_scalar(deviance, bounds=(-9, 3)).x
    assert regression.variances[0] == pytest.approx(np.exp(best), rel=0.01)


def test_a_clear_loser_is_dropped_early_and_the_table_still_compares_like_with_like():
    grid = ff.Grid((110, 110))
    values = ff.simulate(ff.Matern(1.5, 1, 6, 0.001), grid, seed=0)
    values[ff.simulate(ff.Matern(1.5, 1, 2, 0), grid, seed=1) > 0.8] = np.nan
    selection = ff.fill(values).selection
    (count,) = {scores.n for scores in selection.scores.values()}
    assert selection.chosen.nu == 1.5
    assert count < selection.validation.n / 2


@pytest.mark.long
def test_a_last_fit_on_a_sample_is_near_the_whole_one_and_widens_its_errors():
    grid = ff.Grid((400, 400))
    values = ff.simulate(ff.Matern(0.5, 1, 10, 0.01), grid, seed=0)
    values[ff.designs.five_disks(grid)] = np.nan
    filled = ff.fill(values)
    whole = ff.fit(values, filled.selection.chosen.template, method="vecchia")
    ours, theirs = (fit.stderr["microergodic"] for fit in (filled.fit, whole))
    assert 2 * theirs < ours < 3 * theirs
    assert abs(filled.fit.model.microergodic - whole.model.microergodic) < 3 * ours
    moved = (filled.mean - whole.predict().mean) / filled.std
    assert np.sqrt(np.mean(moved[np.isnan(values)] ** 2)) < 0.02
