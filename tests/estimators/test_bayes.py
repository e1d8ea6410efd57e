import numpy as np
import pytest
from scipy import stats

import fieldfit as ff
import oracle

SITES = ff.designs.perturbed_grid(70)
Y = oracle.draw(ff.Matern(0.5, 1, 0.15, 0.5), SITES.coords, 0)


@pytest.mark.parametrize("fixed", [0.2, None])
def test_against_quadrature(fixed):
    ranges = np.geomspace(0.005, 8, 50) if fixed is None else np.array([fixed])
    variance, nugget = np.meshgrid(np.geomspace(0.03, 20, 60), np.geomspace(0.01, 5, 60))
    prior = (
        stats.invgamma(2, scale=1).pdf(variance)
        * stats.invgamma(2, scale=0.5).pdf(nugget)
        * variance
        * nugget
    )
    mass = []
    for length in ranges:
        values, vectors = np.linalg.eigh(oracle.correlation(ff.Matern(range=length), SITES.coords))
        spectrum = variance[..., None] * values + nugget[..., None]
        likelihood = np.exp(-(np.log(spectrum) + (Y @ vectors) ** 2 / spectrum).sum(axis=-1) / 2)
        mass.append(likelihood * prior * stats.gamma(2, scale=3).pdf(1 / length) / length)
    mass = np.array(mass) / np.sum(mass)

    fit = ff.fit(
        Y,
        ff.Matern(range=fixed),
        sites=SITES,
        method=ff.Bayes(decay=(2, 1 / 3), draws=700),
        trend="zero",
    )
    grids = {"variance": variance, "nugget": nugget, "range": ranges[:, None, None]}
    for name in fit.free:
        mean = np.sum(mass * np.log(grids[name]))
        sd = np.sqrt(np.sum(mass * (np.log(grids[name]) - mean) ** 2))
        draws, size = (
            np.log(fit.diagnostics["draws"][name]),
            fit.diagnostics["effective_sample_size"][name],
        )
        assert size > 400
        assert fit.diagnostics["r_hat"][name] < 1.02
        assert draws.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(size))
        assert draws.std() == pytest.approx(sd, rel=0.1)
        assert fit.confint()[name][0] < fit.model.known(name) < fit.confint()[name][1]


def test_priors_in_other_units_warn_and_the_seed_decides():
    method = ff.Bayes(draws=100)
    with pytest.warns(ff.FieldfitWarning, match="data's units"):
        ff.fit(100 * Y, ff.Matern(range=0.2), sites=SITES, method=method)
    first, second = (
        ff.fit(Y, ff.Matern(range=0.2), sites=SITES, method=method, seed=4).model for _ in range(2)
    )
    assert first == second
