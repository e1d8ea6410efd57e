"""Many dates at a few hundred sites: the covariance between the sites is learnt from their records.

It is found by the EM algorithm, and shrunk towards a smooth function of the distance. What the
other sites cannot tell of one site often lasts for days, so that part is kriged in time.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from fieldfit._support.algebra import symmetric_root
from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.estimate import Estimate
from fieldfit.borrowing.layer import LayerKriging
from fieldfit.errors import InputError
from fieldfit.models import Matern, Model
from fieldfit.sites import Design, Points
from fieldfit.solvers import KalmanSolver

_MOST_SITES, _FEWEST_DATES = 500, 30
_FEWEST_VALUES = 8  # of one site
_STEPS = 4  # of the EM algorithm, before the shrinkage is chosen and after
_SHRINKAGES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
_BLOCKS = 5  # of dates, to choose among those


def is_possible(cube: Cube) -> bool:
    """It has no place for other sites, or for a noise that differs from value to value."""
    if cube.noise is not None and len(np.unique(cube.noise[cube.observed])) > 1:
        return False
    if cube.times is None or cube.targets or not 3 <= cube.needed.sum() <= _MOST_SITES:
        return False
    return all(np.count_nonzero(~cube.thin[k]) >= _FEWEST_DATES for k in cube.series().values())


def _smooth(covariance: Array, distances: Array) -> Array:
    """With the same variances, and the mixture of exponential correlations that fits best."""
    deviations, pairs = np.sqrt(covariance.diagonal()), np.triu_indices(len(covariance), 1)
    ranges = max(distances.max(), 1e-300) * np.geomspace(0.01, 100, 7)
    shapes = np.exp(-distances / ranges[:, None, None])
    correlations = (covariance / np.outer(deviations, deviations))[pairs]
    shares = scipy.optimize.nnls(shapes[:, *pairs].T, correlations, maxiter=1000)[0]
    found = np.tensordot(shares / max(1.0, shares.sum() / 0.999), shapes, 1)
    np.fill_diagonal(found, 1)
    return np.asarray(found * np.outer(deviations, deviations))


def _shrinkage(anomalies: Array, seen: Mask, unseen: Array, smooth: Array) -> float:
    """With which each site is best predicted from the others, on dates that were left out."""
    total, losses = anomalies.T @ anomalies, np.zeros(len(_SHRINKAGES))
    for block in np.array_split(np.arange(len(seen)), _BLOCKS):
        own = anomalies[block]
        others = (total - own.T @ own) / (len(seen) - len(block)) + unseen
        for k, share in enumerate(_SHRINKAGES):
            precision = np.linalg.inv((1 - share) * others + share * smooth)
            losses[k] += ((own @ precision / precision.diagonal())[seen[block]] ** 2).sum()
    return _SHRINKAGES[int(losses.argmin())]


def _by_gap_count(seen: Mask) -> list[tuple[Indices, Indices]]:
    """The dates with equally many gaps, and for each a row of its gaps."""
    counts = np.count_nonzero(~seen, axis=1)
    groups = (np.flatnonzero(counts == count) for count in np.unique(counts))
    return [(one, np.nonzero(~seen[one])[1].reshape(len(one), counts[one[0]])) for one in groups]


@dataclass(frozen=True, eq=False)
class _Network:
    values: Array
    """Dates by sites, with each gap's mean given the other sites on that date."""
    innovations: Array
    """What the other sites miss of each value, in standard deviations."""
    gaps: Sequence[tuple[Indices, Array]]
    """For each date, its gaps and their covariance."""

    @classmethod
    def of(cls, values: Array, distances: Array) -> "_Network":
        seen = ~np.isnan(values)
        means, missing = np.nanmean(values, axis=0), _by_gap_count(seen)
        anomalies = np.nan_to_num(values - means)
        if not anomalies.any():
            raise InputError("no site's values vary")
        floor = 1e-4 * anomalies.var() * np.eye(len(means))
        unseen, share = np.diag((~seen).mean(axis=0) * np.nanvar(values, axis=0)), 0.5
        for step in range(2 * _STEPS):
            covariance = anomalies.T @ anomalies / len(seen) + unseen + floor
            smooth = _smooth(covariance, distances)
            share = _shrinkage(anomalies, seen, unseen + floor, smooth) if step == _STEPS else share
            precision = np.linalg.inv((1 - share) * covariance + share * smooth)
            anomalies[~seen], unseen, gaps = (
                0,
                np.zeros_like(floor),
                dict[int, tuple[Indices, Array]](),
            )
            pulls = anomalies @ precision
            for dates, sites in missing:
                pairs = sites[:, :, None] * len(means) + sites[:, None]
                errors, at = np.linalg.inv(precision.take(pairs)), (dates[:, None], sites)
                anomalies[at] = -np.einsum("dij,dj->di", errors, pulls[at])
                sums = np.bincount(pairs.ravel(), errors.ravel(), unseen.size)
                unseen += sums.reshape(unseen.shape) / len(seen)
                gaps.update(zip(dates.tolist(), zip(sites, errors, strict=True), strict=True))
            means += (shift := anomalies.mean(axis=0))
            anomalies -= shift
        innovations = anomalies @ precision / np.sqrt(precision.diagonal())
        return cls(anomalies + means, innovations, [gaps[k] for k in range(len(seen))])


def _persistence(innovations: Array, seen: Mask, times: Array) -> Model:
    """The mixture of exponentials and noise that has the innovations' correlation in time."""
    lags = np.unique(np.geomspace(1, len(times) // 3, 12).astype(int))
    known, span = np.where(seen, innovations, 0), times[-1] - times[0]
    sums = [(known[k:] * known[:-k]).sum() / max((seen[k:] & seen[:-k]).sum(), 1) for k in lags]
    delays = np.array([np.median(times[k:] - times[:-k]) for k in lags])
    ranges = np.geomspace(max(delays[0], 1e-6 * span), span / 3, 4)
    correlations = np.array(sums) / max(float(np.mean(known[seen] ** 2)), 1e-300)
    shares = scipy.optimize.nnls(np.exp(-delays[:, None] / ranges), correlations, maxiter=1000)[0]
    shares = np.maximum(shares / max(1.0, shares.sum() / 0.99), 1e-6)
    model: Model = Matern(0.5, shares[0], ranges[0], 1 - shares.sum())
    for share, length in zip(shares[1:], ranges[1:], strict=True):
        model += Matern(0.5, share, length, 0)
    return model


class _Record:
    """The gaps of one quantity, at the sites that have enough values."""

    def __init__(self, cube: Cube, layers: Indices) -> None:
        assert cube.times is not None
        self.layers, self._times = layers, Points(cube.times[layers, None])
        self.sites = np.flatnonzero(cube.observed[layers].sum(axis=0) >= _FEWEST_VALUES)
        if len(self.sites) < 3:
            raise InputError("too few sites have a record")
        trend = cube.explained(layers, cube.dated_slopes(layers))[:, self.sites]
        values, places = cube.values[np.ix_(layers, self.sites)], cube.places()[self.sites]
        self._seen = ~np.isnan(values)
        self._network = _Network.of(values - trend, scipy.spatial.distance.cdist(places, places))
        self._model = _persistence(self._network.innovations, self._seen, cube.times[layers])
        kriged, self._left = self._in_time(self._network.innovations[None])
        deviations = np.zeros(values.shape)
        for row, (own, errors) in zip(deviations, self._network.gaps, strict=True):
            row[own] = np.sqrt(errors.diagonal())
        self.mean = np.where(
            self._seen, values, self._network.values + trend + deviations * kriged[0]
        )
        self.variance = deviations**2 * self._left

    def _in_time(self, series: Array) -> tuple[Array, Array]:
        """Each site's gaps from its own values, for any number of series; and the variance."""
        means, variances = np.zeros(series.shape), np.ones(self._seen.shape)
        for site in np.flatnonzero(~self._seen.all(axis=0)):
            seen = self._seen[:, site]
            system = KalmanSolver(Design(self._times, seen)).at(self._model)
            found, errors = system.local_kriging(series[:, seen, site], Design(self._times, ~seen))
            means[:, ~seen, site], variances[~seen, site] = (
                found,
                errors + self._model.known("nugget"),
            )
        return means, variances

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        dates, sites = self._seen.shape
        system = KalmanSolver(Design.whole(self._times)).at(self._model)
        drawn = system.sample(rng.standard_normal((count * sites, dates)))
        drawn = drawn.reshape(count, sites, dates).transpose(0, 2, 1)
        drawn = (drawn - self._in_time(drawn)[0]) / np.sqrt(self._left)
        for date, (own, errors) in enumerate(self._network.gaps):
            deviations = np.sqrt(errors.diagonal())
            root = symmetric_root(errors / np.outer(deviations, deviations))
            drawn[:, date, own] = drawn[:, date, own] @ root
        return np.asarray(drawn)


def _draw(
    records: list[_Record], shape: tuple[int, ...], count: int, rng: np.random.Generator
) -> Array:
    errors = np.zeros((count, *shape))
    for one in records:
        errors[:, one.layers[:, None], one.sites] = one.errors(count, rng)
    return errors


def stations_estimate(cube: Cube, template: Model) -> Estimate:
    """It leaves out the dates and the sites with hardly any values."""
    mean, variance = cube.values.copy(), np.zeros(cube.values.shape)
    records, models = [], dict[int, Model]()
    for series in cube.series().values():
        layers = series[~cube.scant[series] & cube.observed[series].any(axis=1)]
        records.append(one := _Record(cube, layers))
        mean[np.ix_(layers, one.sites)] = one.mean
        variance[np.ix_(layers, one.sites)] = one.variance
        typical = int(
            layers[
                np.nan_to_num(np.nanvar(cube.values[layers], axis=1)).argsort()[len(layers) // 2]
            ]
        )
        model = LayerKriging(cube, typical, template).fit(cube.values[typical], template, None)
        models |= dict.fromkeys(layers.tolist(), model)
    return Estimate(mean, variance, models, functools.partial(_draw, records, mean.shape))
