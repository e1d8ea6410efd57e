import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldfit as ff
import oracle
from fieldfit import _core
from fieldfit.sites import Design
from fieldfit.solvers import LatticeSolver
from fieldfit.solvers.lattice.balance import other_controls
from fieldfit.solvers.terms import Probing


@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=3),
    st.floats(0.03, 1),
    st.floats(-2, 2),
    st.integers(1, 11),
    st.integers(0, 99),
)
def test_any_shape_mask_and_range(shape, density, power, count, seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < density
    mask.flat[-1] = True
    design = Design(ff.Grid(shape, 10 ** rng.uniform(-1, 1, len(shape))), mask)
    model = ff.Matern(0.5, 1, 10**power, 0.01)
    system, matrix = LatticeSolver(design).at(model), oracle.covariance(model, design.coords)
    vectors = rng.standard_normal((count, design.n))
    np.testing.assert_allclose(system.multiply(vectors), vectors @ matrix, atol=1e-11)
    np.testing.assert_allclose(system.solve(vectors, 1e-10) @ matrix, vectors, atol=1e-6)


@pytest.fixture(scope="module")
def noisy():
    grid = ff.Grid((36, 36))
    design, model = Design(grid, ~ff.designs.five_disks(grid)), ff.Matern(1.5, 1, 6, 0.05)
    return LatticeSolver(design).at(model), oracle.covariance(model, design.coords)


def test_achieved_accuracy_follows_the_request(noisy):
    system, matrix = noisy
    b = oracle.draw(system.model, system.design.coords, 0)
    exact = np.linalg.solve(matrix, b)
    for tolerance in (1e-2, 1e-4, 1e-6, 1e-9):
        error = system.solve(b[None], tolerance)[0] - exact
        assert np.sqrt(error @ matrix @ error / (exact @ b)) < 2 * tolerance


def test_warm_starts_zeros_and_failure(noisy):
    system = noisy[0]
    b = np.array([np.ones(system.design.n), np.zeros(system.design.n)])
    x, cold = system.preconditioned().solve(b, 1e-8)
    assert not x[1].any()
    assert (
        system.preconditioned().solve(b, 1e-8, x * (1 + 1e-6))[1].iterations < cold.iterations / 2
    )
    with pytest.raises(ff.ConvergenceError, match=r"residual.*nugget"):
        system.solve(b, 1e-18)


@pytest.mark.parametrize("sampling", ["gaussian", "signs", "hadamard"])
def test_traces_are_unbiased_and_know_their_error(noisy, sampling):
    system, inverse, found = noisy[0], np.linalg.inv(noisy[1]), []
    for seed in range(100):
        probes = system.solver.draw_probes(
            Probing(seed, sampling=sampling), 0, np.empty((4, len(inverse)))
        )
        controls = [
            _core.InverseTrace(system.solver.layout, system.factor),
            *other_controls(system),
        ]
        for control in controls:
            control.add(probes, probes @ inverse)
        found.append([control.estimate(False) for control in controls])
    values, claimed = np.transpose(found)
    np.testing.assert_allclose(np.sum(probes**2, axis=1), len(inverse))
    spread = values.std(axis=1)
    assert (abs(values.mean(axis=1) - np.trace(inverse)) < 4 * spread / 10).all()
    assert (claimed.mean(axis=1) > 0.75 * spread).all()
    assert claimed[0].mean() < 2 * spread[0]
    assert spread[0] < spread[1]


def test_hadamard_probes_cancel_neighbours(noisy):
    solver = noisy[0].solver
    probes = solver.draw_probes(Probing(3), 0, np.empty((16, solver.design.n)))
    apart = (solver.design.coords[:, None] - solver.design.coords) % 4
    np.testing.assert_array_equal(abs(probes.T @ probes), 16 * ~apart.any(axis=-1))


def test_rows_are_shared_and_few_iterations_suffice():
    grid = ff.Grid((256, 256), 1 / 256)
    solver = LatticeSolver(Design(grid, ~ff.designs.five_disks(grid)))
    b = np.random.default_rng(0).standard_normal((1, solver.design.n))
    assert (
        solver.at(ff.Matern(0.5, 1000, 0.3, 1)).preconditioned().solve(b, 1e-4)[1].iterations <= 6
    )
    assert solver.approximation.pattern.rows < 3000
