import dataclasses

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldfit as ff


def exact(nu, x):
    with mpmath.workdps(30):
        nu, x = mpmath.mpf(nu), mpmath.mpf(x)
        return float(2 * (x / 2) ** nu * mpmath.besselk(nu, x) / mpmath.gamma(nu))


@pytest.mark.parametrize(
    "nu", [0.05, 1 / 6, 0.4999999, 0.5, 0.8, 1, 1.004, 1.5, 2.5, 7.3, 20.5, 49.5, 50]
)
def test_matern_against_mpmath(nu, every_width):
    x = np.concatenate([np.geomspace(1e-14, 690, 25), [1e-12, 2**-30, 1.999, 2, 2.001]])
    np.testing.assert_allclose(
        ff.Matern(nu, range=1).correlation(x), [exact(nu, v) for v in x], rtol=1e-12
    )


@given(st.floats(0.05, 50), st.floats(-12, 2.8))
def test_matern_anywhere(nu, power):
    assert ff.Matern(nu, range=2).correlation(2 * 10**power) == pytest.approx(
        exact(nu, 10**power), rel=1e-12, abs=0
    )


@pytest.mark.parametrize("nu", [0.05, 0.5, 3, 49.5, 50])
def test_extreme_distances(nu):
    assert ff.Matern(nu, range=1).correlation([0, 1e4, 1e300, np.inf]).tolist() == [1, 0, 0, 0]


def test_spherical_and_tapers(every_width):
    x = np.linspace(0, 1, 11)
    np.testing.assert_allclose(
        ff.Spherical(range=2).correlation(2 * x), 1 - 1.5 * x + 0.5 * x**3, atol=1e-15
    )
    np.testing.assert_allclose(ff.Taper(2).correlation(2 * x), (1 - x) ** 4 * (1 + 4 * x))
    np.testing.assert_allclose(
        ff.Taper(1, "wendland2").correlation(x), (1 - x) ** 6 * (1 + 6 * x + 35 * x**2 / 3)
    )
    assert ff.Spherical(range=2).correlation(2.5) == 0


def test_derived_quantities():
    assert ff.Matern(1.5, 16, 2).microergodic == pytest.approx(2)
    assert ff.Spherical(3, 2).microergodic == pytest.approx(1.5)
    assert ff.Matern(range=2).practical_range == pytest.approx(2 * np.log(20))
    with pytest.raises(ff.InputError, match="range"):
        ff.Matern().correlation(1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        ff.Matern().range = 1


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("nu", 0.04),
        ("nu", 51),
        ("range", 0),
        ("range", np.inf),
        ("variance", -1),
        ("nugget", -1e-9),
        ("ratio", 0.5),
        ("angle", np.nan),
        ("range", "1"),
    ],
)
def test_bad_parameters_are_named(name, value):
    with pytest.raises(ff.InputError, match=name):
        ff.Matern(**{name: value})
