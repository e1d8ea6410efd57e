import numpy as np
import pytest
from scipy import integrate, stats

import fieldfit as ff
import oracle
from fieldfit.inputs import as_field, observe
from fieldfit.prediction.validation import make_folds


def test_scores_against_their_definitions():
    scores = ff.score([1, 9, np.nan], [0, 3, 0], [2, 1, 1])

    def crps(truth, mean, std):
        return integrate.quad(
            lambda x: (stats.norm.cdf(x, mean, std) - (x > truth)) ** 2, -30, 30, points=[truth]
        )[0]

    assert scores.crps == pytest.approx((crps(1, 0, 2) + crps(9, 3, 1)) / 2)
    assert (scores.n, scores.mae, scores.rmse**2, scores.coverage) == pytest.approx(
        (2, 3.5, 18.5, 0.5)
    )
    assert scores.interval_score == pytest.approx(
        (4 * 1.959964 + 2 * 1.959964 + 40 * (6 - 1.959964)) / 2
    )
    assert ff.score([3], [1], [0]).crps == 2


def test_leaving_one_out_has_the_closed_form():
    sites, model = ff.designs.random_with_holes(40), ff.Matern(0.5, 1, 0.3, 0.1)
    y, inverse = (
        oracle.draw(model, sites.coords, 0),
        np.linalg.inv(oracle.covariance(model, sites.coords)),
    )
    scores = ff.fit(y, model, sites=sites, trend="zero").cross_validate(folds=40)
    np.testing.assert_allclose(
        np.sort(scores.standardised), np.sort(inverse @ y / np.sqrt(inverse.diagonal()))
    )


def test_gap_folds_hide_observed_cells_in_the_gaps_shape(scene):
    scheme, folds = make_folds(observe(as_field(scene)), "auto", 4, np.random.default_rng(0))
    assert scheme == "gaps"
    for hidden in folds:
        assert not (hidden & np.isnan(scene)).any()
        assert 0.09 < hidden.sum() / np.isfinite(scene).sum() <= 1 / 3
        assert (hidden & np.roll(hidden, 1, 0)).sum() > 0.7 * hidden.sum()
    fit = ff.fit(scene)
    gaps, random = fit.cross_validate(), fit.cross_validate("random")
    assert gaps.rmse > 1.3 * random.rmse
    assert random.n == fit.n
    assert random.coverage == pytest.approx(0.95, abs=0.02)
    with pytest.raises(ff.InputError, match="has gaps"):
        ff.fit(np.nan_to_num(scene, nan=10)).cross_validate("gaps")
