import numpy as np
import pytest
from scipy import integrate
from scipy.spatial.distance import cdist

import fieldfit as ff
import oracle
from fieldfit import theory


def test_table_4_1():
    printed = [1, 1.04093, 10 / 9, 1.18596, 63 / 50, 1.33174, 1716 / 1225, 1.46727]
    assert [theory.inefficiency(k / 2) for k in range(1, 9)] == pytest.approx(printed, abs=6e-6)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1.7])
def test_densities_transform_to_the_covariance(nu):
    model = ff.Matern(nu, 2, 3, 0)
    for lag in (0, 1, 4):
        expected = 2 * model.correlation(0.5 * lag)
        found = integrate.quad(
            lambda w, lag=lag: theory.aliased_density(model, w, 0.5) * np.cos(lag * w),
            -np.pi,
            np.pi,
            points=[0],
        )[0]
        assert found == pytest.approx(expected, rel=1e-8)
    assert integrate.quad(
        lambda w: 2 * np.pi * w * theory.spectral_density(model, w, 2), 0, np.inf
    )[0] == pytest.approx(2, rel=1e-6)


def test_filter_and_variation():
    assert theory.signal_filter(ff.Matern(0.5, 3, 1e-3, 1), [0, 2]) == pytest.approx(
        [0.75, 0.75], rel=1e-5
    )
    assert theory.weighted_variation([1, 3, 99], [1, 1, 0]) == pytest.approx(0.25)


@pytest.mark.parametrize(("nu", "nugget"), [(0.5, 0), (1.5, 0), (1.5, 0.1), (3, 0.1)])
def test_inefficiencies_tend_to_the_limit(nu, nugget):
    found = theory.inefficiencies(ff.Matern(nu, 1, 1, nugget), 1e-12 if nugget else 1e-5)
    limit = theory.inefficiency(nu)
    assert list(found.values()) == pytest.approx([limit, limit, 1], rel=0.03 if nugget else 1e-3)


@pytest.mark.parametrize(("nu", "nugget"), [(0.5, 1), (1.5, 0.01), (2.5, 0.2)])
def test_theorem_4_2_of_girard_2019(nu, nugget):
    model, frequency = ff.Matern(nu, 2, 8, nugget), np.linspace(-np.pi, np.pi, 4000, endpoint=False)
    g, above, below = (
        theory.aliased_density(ff.Matern(nu, 1, 8 / factor, 0), frequency)
        for factor in (1, 1 + 1e-5, 1 - 1e-5)
    )
    h, a2 = np.log(above / below) / (2e-5 / 8), theory.signal_filter(model, frequency) ** 2
    j = theory.weighted_variation(g / a2, a2)
    share = (a2 @ (h - 2 * nu * 8)) / (a2 @ h)
    v3 = model.microergodic**2 / (2 * np.pi * a2.mean()) * (j * share**2 + 1)
    assert theory.microergodic_variance(model) == pytest.approx(4 * np.pi * v3, rel=1e-6)


def test_ml_covariance_is_the_inverse_information_of_a_long_series():
    model, n = ff.Matern(1.5, 2, 3, 0.1), 1000
    information = theory.fisher_information(model, ff.Grid(n), ["variance", "range"])
    np.testing.assert_allclose(
        n * np.linalg.inv(information) * np.outer([2, 3], [2, 3]),
        theory.asymptotic_covariance(model, 1, "ml"),
        rtol=0.01,
    )


@pytest.mark.parametrize(("nugget", "method"), [(0, "cgem-ev"), (0.2, "cgem-ev"), (0.2, "ml")])
@pytest.mark.long
def test_simulated_series_have_the_predicted_covariances(nugget, method):
    model, n, count = ff.Matern(1.5, 2, 3, nugget), 3000, 300
    fits = [
        ff.fit(y, ff.Matern(1.5, nugget=nugget), method=method, trend="zero", threads=1).model
        for y in ff.simulate(model, ff.Grid(n), n=count, seed=0)
    ]
    found = n * np.cov([[fit.variance, fit.range, fit.microergodic] for fit in fits], rowvar=False)
    error = 3.5 * np.sqrt(2 / count)
    np.testing.assert_allclose(
        found[:2, :2], theory.asymptotic_covariance(model, 1, method), rtol=error
    )
    assert found[2, 2] == pytest.approx(theory.microergodic_variance(model, 1, method), rel=error)


def test_the_limit_of_the_estimating_function():
    truth, trial = ff.Matern(0.5, 5, 10, 1), ff.Matern(0.5, 5, 20, 1)
    values = ff.simulate(truth, ff.Grid(200_000), seed=0)
    found = np.expm1(ff.estimating_function(values, trial, [20], trend="zero")[0])
    assert found == pytest.approx(theory.estimating_function_limit(trial, truth), abs=0.02)
    assert theory.estimating_function_limit(trial, truth, 1e-7) == pytest.approx(
        theory.estimating_function_limit(trial, truth, 0), rel=0.01
    )


def test_information_by_probes_on_a_lattice():
    grid, model = ff.Grid((36, 36)), ff.Matern(0.5, 10, 9, 1)
    names, holes = ["microergodic", "range", "nugget"], ff.designs.five_disks(grid)
    coords = grid.coords[~holes.ravel()]
    matrix = oracle.covariance(model, coords)
    along_ridge = (
        oracle.covariance(model.replace(variance=10.00001, range=9.000009), coords) - matrix
    ) * 1e6
    ratios = [
        np.linalg.solve(matrix, one)
        for one in (matrix - np.eye(len(matrix)), along_ridge, np.eye(len(matrix)))
    ]
    expected = np.sqrt(
        np.linalg.inv([[np.vdot(a.T, b) / 2 for a in ratios] for b in ratios]).diagonal()
    )
    np.testing.assert_allclose(
        list(theory.cramer_rao(model, grid, names, missing=holes).values()), expected, rtol=0.05
    )


@pytest.mark.long
def test_girards_bounds_for_table_11():
    grid = ff.Grid((256, 256), 1 / 256)
    options = {"missing": ff.designs.five_disks(grid), "probes": 32}
    model = ff.Matern(0.5, 1e12, 0.3, 1)
    assert theory.cramer_rao(model, grid, ["microergodic"], **options)[
        "microergodic"
    ] == pytest.approx(0.00589, abs=1e-5)
    assert theory.cramer_rao(model, grid, ["range"], **options)["range"] == pytest.approx(
        0.00589, abs=1e-4
    )
    assert theory.cramer_rao(model, grid, **options)["range"] / np.log(10) == pytest.approx(
        0.17, rel=0.15
    )


def test_infill_limits_against_the_exact_information():
    model, n = ff.Matern(0.5, 1, 0.3, 0.2), 200_000
    limits = theory.infill_limits(model, 1)
    assert (limits.nugget_rate, limits.microergodic_rate) == (0.5, 0.25)
    bounds = theory.cramer_rao(
        model, ff.Grid(n, 1 / n), ["microergodic", "nugget"], solver="sparse"
    )
    assert limits.stderr(n)["nugget"] == pytest.approx(0.2 * bounds["nugget"], rel=0.02)
    exact = theory.cramer_rao(model, ff.Grid(1000, 1e-3), ["microergodic"])["microergodic"]
    assert limits.stderr(1000)["microergodic"] == pytest.approx(
        model.microergodic * exact, rel=0.02
    )


@pytest.mark.parametrize(
    ("grid", "part", "tolerance"),
    [
        (ff.Grid(600, 1 / 600), slice(30, 60), 0.07),
        (ff.Grid((35, 35), 1 / 35), slice(100, 200), 0.3),
    ],
)
def test_eigenvalues_decay_as_assumed(grid, part, tolerance):
    model = ff.Matern(0.5, range=1)
    plain, tapered = (
        theory.eigenvalue_decay(model, grid, taper) for taper in (None, ff.Taper(0.7))
    )
    np.testing.assert_allclose(plain.ratios[part], plain.constant, rtol=tolerance)
    x = np.minimum(cdist(grid.coords, grid.coords) / 0.7, 1)
    matrix = oracle.correlation(model, grid.coords) * (1 - x) ** 4 * (1 + 4 * x)
    np.testing.assert_allclose(tapered.eigenvalues, np.linalg.eigvalsh(matrix)[::-1], rtol=1e-8)
    excess = tapered.ratios / plain.ratios - 1  # the taper leaves the tail as it is
    assert 0 < excess[-1] < excess[part].min() / 4


def test_equivalence():
    model, twin = ff.Matern(1.5, 1, 1, 0.1), ff.Matern(1.5, 8, 2, 0.1)
    assert theory.equivalent(model, twin, 3)
    assert not theory.equivalent(model, twin, 5)
    assert not theory.equivalent(model, twin.replace(nugget=0.2))
    assert not theory.equivalent(model, twin.replace(variance=9))
    with pytest.raises(ff.InputError, match="open question"):
        theory.equivalent(model, twin, 4)
