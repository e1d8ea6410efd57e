import numpy as np
import pytest

import fieldfit as ff
import oracle


def assert_white(fields, matrix):
    """Whitened by the model's own factor, the fields must look like standard noise in every way."""
    white = np.linalg.solve(np.linalg.cholesky(matrix), fields.reshape(len(fields), -1).T)
    count = len(fields)
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))
    deviations = (white @ white.T / count - np.eye(len(white))) * np.sqrt(
        count / (1 + np.eye(len(white)))
    )
    assert abs(deviations).max() < 6.5
    assert deviations.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("solver", ["dense", "lattice"])
@pytest.mark.parametrize(
    ("grid", "model"),
    [
        (ff.Grid((14, 14), 1 / 14), ff.Matern(0.5, 2, 3, 0)),
        (ff.Grid((14, 14), 1 / 14), ff.Matern(1.5, 2, 3, 0)),
        (ff.Grid((13, 16)), ff.Matern(0.8, 1, 1.3, 0.3, 2, 30)),
        (ff.Grid((12, 12)), ff.Matern(6, 1, 1, 1e-6)),
        (ff.Grid(150), ff.Spherical(1, 450, 0.01)),
        (ff.Grid((5, 6, 5), (1, 1, 2)), ff.Matern(1 / 6, 1, 30, 0)),
    ],
)
def test_fields_have_the_models_covariance(grid, model, solver):
    assert_white(
        ff.simulate(model, grid, n=1500, seed=0, solver=solver),
        oracle.covariance(model, grid.coords),
    )


def test_points_by_the_sparse_factor_and_on_a_shuffled_lattice():
    model, rng = ff.Matern(0.5, 1, 0.5, 0.1), np.random.default_rng(0)
    for coords, solver in (
        (rng.random((200, 2)), "sparse"),
        (rng.permutation(ff.Grid((12, 12), 0.1).coords), "lattice"),
    ):
        assert_white(
            ff.simulate(model, ff.Points(coords), n=1500, seed=1, solver=solver),
            oracle.covariance(model, coords),
        )


def test_seeds_shapes_and_refusals():
    model, grid = ff.Matern(0.5, 1, 50, 0.1), ff.Grid((40, 41))
    first = ff.simulate(model, grid, seed=3, threads=1)
    np.testing.assert_array_equal(first, ff.simulate(model, grid, seed=3, threads=3))
    assert first.shape == (40, 41)
    assert not np.array_equal(first, ff.simulate(model, grid, seed=4))
    with pytest.raises(ff.InputError, match="range"):
        ff.simulate(ff.Matern(variance=1), grid)
    with pytest.raises(ff.InputError, match="GB"):
        ff.simulate(model, ff.Grid((10**6, 10**6)))


def test_a_field_too_smooth_for_double_precision_says_so():
    with pytest.warns(ff.FieldfitWarning, match="too smooth"):
        values = ff.simulate(ff.Matern(10, 1, 60, 0), ff.Grid((60, 60)), seed=0)
    assert np.diff(values, 4, axis=0).std() == pytest.approx(1e-4 * 70**0.5, rel=0.1)
