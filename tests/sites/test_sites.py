import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldfit as ff
from fieldfit.sites import Design
from fieldfit.sites.points import find_lattice
from fieldfit.sites.weights import area_weights


@pytest.mark.parametrize(
    "arguments",
    [
        ((2, 2, 2, 2),),
        ((0, 3),),
        ((2.5, 3),),
        ((3, 3), 0),
        ((3, 3), (1, -1)),
        ((3, 3), (1, 1, 1)),
        (3, 1, np.nan),
    ],
)
def test_bad_grids(arguments):
    with pytest.raises(ff.InputError):
        ff.Grid(*arguments)


def test_chordal_distances():
    coords = ff.Points.from_lonlat([0, 90, -170, 190], [0, 0, 45, 45]).coords
    assert np.linalg.norm(coords[0] - coords[1]) == pytest.approx(6371.0088 * 2**0.5)
    np.testing.assert_array_equal(coords[2], coords[3])
    with pytest.raises(ff.InputError, match="swapped"):
        ff.Points.from_lonlat([10], [120])
    with pytest.raises(ff.InputError, match="row 1"):
        ff.Points([[0, 0], [np.nan, 1]])


@given(
    st.lists(st.integers(3, 9), min_size=1, max_size=3), st.floats(0.01, 100), st.floats(-1e5, 1e5)
)
def test_points_on_a_lattice_are_found(shape, spacing, origin):
    grid = ff.Grid(shape, spacing, origin)
    coords = np.random.default_rng(0).permutation(grid.coords)
    found, cells = find_lattice(coords)
    assert found.shape == grid.shape
    np.testing.assert_allclose(found.coords[cells], coords, atol=1e-9)
    coords[0] += 0.0731 * spacing
    assert find_lattice(coords) is None


def test_the_papers_designs():
    assert (~ff.designs.five_disks(ff.Grid((256, 256)))).sum() == 57592
    assert ff.designs.non_uniform().size == 729
    assert ff.designs.random_with_holes().size == 1000
    corner = ff.designs.refined_corner(169).coords
    assert len(np.unique(corner, axis=0)) == 169
    assert corner[121:].max() == 0.18


def test_midpoint_weights_on_a_cartesian_design():
    sites = ff.designs.non_uniform()
    levels = np.unique(sites.coords[:, 0])
    widths = np.diff([0.015, *(levels[1:] + levels[:-1]) / 2, 1])
    np.testing.assert_allclose(
        area_weights(Design.whole(sites)), np.outer(widths, widths).ravel() / 0.985**2
    )


def test_cell_areas_and_duplicates():
    square = [[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5], [0.5, 0.5]]
    np.testing.assert_allclose(
        area_weights(Design.whole(ff.Points(square))), [1 / 8] * 4 + [1 / 4] * 2, atol=2e-3
    )


def test_areas_on_the_sphere():
    rng = np.random.default_rng(0)
    share = np.concatenate([rng.random(600), rng.random(600) / 4])  # a cluster in one quarter
    height = rng.uniform(-1, 1, 1200)
    region = ff.Points.from_lonlat(30 * share, np.degrees(np.arcsin(height / 3)))
    assert area_weights(Design.whole(region))[share < 1 / 4].sum() == pytest.approx(0.25, abs=0.03)
    globe = ff.Points.from_lonlat(360 * share, np.degrees(np.arcsin(height)))
    nearest = (rng.normal(size=(20000, 3)) @ globe.coords.T).argmax(axis=1)
    assert area_weights(Design.whole(globe))[share < 1 / 4].sum() == pytest.approx(
        np.mean(share[nearest] < 1 / 4), abs=0.01
    )
