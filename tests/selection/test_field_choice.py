import gc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import fieldfit as ff
from fieldfit import policy
from fieldfit.selection import field_comparison

MODEL = ff.Matern(0.5, 4, 8, 0.05)


def test_observed_cells_stay_and_gaps_are_kriged(scene):
    filled, gaps = ff.fill(scene, MODEL), np.isnan(scene)
    expected = filled.fit.predict(noise=True)
    np.testing.assert_array_equal(filled.mean[~gaps], scene[~gaps])
    np.testing.assert_allclose(filled.mean[gaps], expected.mean[gaps])
    np.testing.assert_allclose(filled.std, expected.std)
    assert filled.selection is None


def test_mask_and_distance(scene):
    gaps, coords = np.isnan(scene), ff.Grid(scene.shape).coords
    far = cdist(coords, coords[~gaps.ravel()]).min(axis=1).reshape(scene.shape) > 3
    mask = np.arange(40) < np.full((48, 1), 10)
    filled = ff.fill(scene, MODEL, mask=mask, max_distance=3)
    for result in filled:
        np.testing.assert_array_equal(np.isnan(result), gaps & (far | mask))
    np.testing.assert_array_equal(
        ff.fill(scene, MODEL, mask=np.ones(scene.shape), std=False).mean, scene
    )
    elsewhere = ff.fill(scene, MODEL, at=ff.Points([[-2, 0], [-5, 0]]), max_distance=3)
    assert np.isnan(elsewhere.mean).tolist() == [False, True]


def test_constant_values_fill_with_the_constant():
    filled = ff.fill([[0.1, np.nan], [0.1, 0.1]])
    assert (filled.mean == 0.1).all()
    assert not filled.std.any()


def test_selection_finds_smoothness_and_anisotropy():
    grid = ff.Grid((70, 70))
    truth = ff.simulate(ff.Matern(1.5, 1, 8, 0.001, 4, 120), grid, seed=0)
    gaps = ff.simulate(ff.Matern(1.5, 1, 1.5, 0), grid, seed=1) > 0.9
    values = np.where(gaps, np.nan, truth)
    filled = ff.fill(values)
    assert filled.selection.chosen.anisotropic
    assert filled.fit.model.nu >= 1
    assert filled.fit.model.angle == pytest.approx(120, abs=3)
    assert str(filled.selection.chosen) in filled.summary()
    chosen, plain = (
        ff.score(truth[gaps], one.mean[gaps], one.std[gaps])
        for one in (filled, ff.fill(values, ff.Matern()))
    )
    assert chosen.rmse < 0.8 * plain.rmse
    assert chosen.coverage == pytest.approx(0.95, abs=0.04)


def test_large_inputs_are_compared_on_a_part(scene, monkeypatch):
    compared, make_folds = [], field_comparison.make_folds
    monkeypatch.setattr(
        field_comparison,
        "make_folds",
        lambda data, *k: compared.append(data.n) or make_folds(data, *k),
    )
    monkeypatch.setattr(policy, "COMPARED_CELLS", 900)
    monkeypatch.setattr(policy, "COMPARED_POINTS", 100)
    filled = ff.fill(scene, trend="linear")
    assert {one.trend for one in filled.selection.scores} == {"linear"}
    assert max(compared) <= 900 < filled.fit.n
    assert filled.fit.n == np.isfinite(scene).sum()
    sites = ff.designs.random_with_holes(300)
    scattered = ff.fill(
        ff.simulate(ff.Matern(0.5, 1, 0.2, 0), sites, seed=0), sites=sites, at=ff.Grid((5, 5), 0.2)
    )
    assert scattered.selection.scores[scattered.selection.chosen].n == 101
    assert np.isfinite(scattered.mean).all()


def test_progress_is_shown_only_when_wanted(scene, capsys):
    ff.fill(scene, ff.Matern())
    assert capsys.readouterr().err == ""
    ff.fill(scene, ff.Matern(), progress=True)
    assert "CGEM-EV" in capsys.readouterr().err


@pytest.mark.parametrize("jitter", [0, 1e-4])
@pytest.mark.parametrize("repeats", [4, 20])
def test_every_candidate_finds_the_range_among_repeats(repeats, jitter):
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 30, (300, 2))
    truth = ff.simulate(ff.Matern(1.5, 1, 4.6, 0), ff.Points(places), seed=0).repeat(repeats)
    sites = ff.Points(places.repeat(repeats, 0) + rng.normal(0, jitter, (len(truth), 2)))
    values = truth + rng.normal(0, 0.3, len(truth))
    filled = ff.fill(values, sites=sites, at=ff.Grid((10, 10), 3))
    assert max(one.rmse for one in filled.selection.scores.values()) < 1.5 * 0.3


@pytest.mark.long
def test_many_points_get_fewer_neighbours_unless_they_are_named():
    sites = ff.Points(np.random.default_rng(0).random((50_000, 2)))
    truth, at = ff.Matern(0.5, 1, 0.05, 0.05), ff.Grid((30, 30), 1 / 30)
    values = ff.simulate(truth, sites, seed=0)
    quick, named = (ff.fill(values, sites=sites, at=at, neighbours=k) for k in (None, 30))
    assert "14 neighbours, and the likelihood is summed over" in " ".join(quick.fit.notes)
    assert "30 neighbours" in " ".join(named.fit.notes)
    assert np.max(abs(quick.mean - named.mean) / named.std) < 0.05


def test_a_comparison_is_freed_without_the_garbage_collector(scene):
    gc.collect()
    gc.disable()
    try:
        ff.fill(scene)
        assert not any(type(one) is field_comparison.FieldComparison for one in gc.get_objects())
    finally:
        gc.enable()
