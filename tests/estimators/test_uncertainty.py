import numpy as np
import pytest

import fieldfit as ff
import oracle

NAMES = ("variance", "range", "nugget")


@pytest.mark.parametrize("method", ["ml", "cgem-ev"])
@pytest.mark.parametrize(("solver", "tolerance"), [("dense", 1e-4), ("lattice", 0.1)])
def test_against_the_dense_sandwich(method, solver, tolerance):
    values, coords = oracle.holed_field(ff.Matern(1.5, 2, 3, 0.2), ff.Grid((22, 22)))
    fit = ff.fit(values, ff.Matern(1.5), method=method, solver=solver, trend="zero")
    model, matrix = fit.model, oracle.covariance(fit.model, coords)
    inverse = np.linalg.inv(matrix)
    changes = [
        (oracle.covariance(model.replace(**{name: model.known(name) + 1e-6}), coords) - matrix)
        / 1e-6
        for name in NAMES
    ]
    forms = [inverse @ change @ inverse for change in changes]
    if method == "cgem-ev":
        forms[1] = np.eye(len(matrix))
    slopes = np.linalg.inv([[np.vdot(form, change) for change in changes] for form in forms])
    covariance = (
        slopes @ [[2 * np.vdot(a @ matrix, matrix @ b) for a in forms] for b in forms] @ slopes.T
    )
    gradient = model.microergodic * np.array([1 / model.variance, -3 / model.range, 0])
    expected = np.sqrt([*covariance.diagonal(), gradient @ covariance @ gradient])
    np.testing.assert_allclose(
        [fit.stderr[name] for name in (*NAMES, "microergodic")], expected, rtol=tolerance
    )
    low, high = fit.confint(0.9)["range"]
    assert low * high == pytest.approx(model.range**2)
    assert np.log(high / model.range) == pytest.approx(1.644854 * fit.stderr["range"] / model.range)


def test_the_bootstrap_agrees_with_the_sandwich(scene):
    fit = ff.fit(scene, ff.Matern(nugget=0.05))
    result = fit.bootstrap(100)
    assert len(result.estimates["range"]) == 100
    assert result.stderr["microergodic"] == pytest.approx(fit.stderr["microergodic"], rel=0.25)
    low, high = result.confint()["microergodic"]
    assert low < fit.model.microergodic < high
    assert "determine well" in " ".join(fit.summary().split())
