import gstools
import numpy as np
import pytest
from sklearn.gaussian_process import kernels

import fieldfit as ff
import oracle

COORDS = np.random.default_rng(0).random((15, 2)) * 5


@pytest.mark.parametrize(
    "model",
    [
        ff.Matern(0.5, 2, 3, 0.1),
        ff.Matern(1.7, 2, 0.8, 0, 2.5, 35),
        ff.Spherical(2, 3, 0.2, 2, 120),
    ],
)
def test_gstools(model):
    other = ff.to_gstools(model)
    np.testing.assert_allclose(
        other.cov_spatial((COORDS[1:] - COORDS[0]).T),
        oracle.covariance(model, COORDS)[0, 1:],
        atol=1e-12,
    )
    assert other.nugget == model.nugget
    assert ff.from_gstools(other).parameters == pytest.approx(model.parameters)


def test_gstools_exponential_longer_across():
    other = gstools.Exponential(dim=2, var=2, len_scale=[1, 3], angles=0.3, rescale=2)
    expected = other.cov_spatial((COORDS - COORDS[0]).T)
    np.testing.assert_allclose(oracle.covariance(ff.from_gstools(other), COORDS)[0], expected)


@pytest.mark.parametrize(
    "model",
    [ff.Matern(0.5, 2, 3, 0.1), ff.Matern(1.7, 2, 0.8, 0), ff.Matern(2.5, 1, 2, 0.1, 3, 90)],
)
def test_sklearn(model):
    kernel = ff.to_sklearn(model)
    np.testing.assert_allclose(kernel(COORDS), oracle.covariance(model, COORDS), atol=1e-9)
    assert ff.from_sklearn(kernel).parameters == pytest.approx(model.parameters)


def test_what_does_not_convert():
    for convert, argument in [
        (ff.from_sklearn, kernels.RBF()),
        (ff.from_gstools, gstools.Gaussian()),
        (ff.to_sklearn, ff.Spherical(1, 1, 0)),
        (ff.to_sklearn, ff.Matern(0.5, 1, 1, 0, 2, 30)),
        (ff.to_gstools, ff.Matern()),
    ]:
        with pytest.raises(ff.InputError):
            convert(argument)
