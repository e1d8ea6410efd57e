"""The priors of the slope and the cycles that `fill` adds to a trend by itself.

Least squares would let them run free wherever no data hold them, such as through the nights of a
logger that runs by day. With a prior they fade there, and the error bars widen.
"""

import numpy as np

from fieldfit import policy
from fieldfit._support.checks import Array, Indices
from fieldfit.models import Model
from fieldfit.observations import Observations
from fieldfit.observations.evidence import ShrunkRegression, beyond_trend
from fieldfit.observations.trend import profile_knots, regressors_at, terms_of
from fieldfit.solvers import System


def slope_limits(data: Observations, model: Model) -> Array | None:
    """Give the corners of the box beyond which a slope with a prior levels off."""
    if not (model.treatment.priors and "linear" in terms_of(data.trend.kind)):
        return None
    ends = np.array([data.design.coords.min(axis=0), data.design.coords.max(axis=0)])
    return np.asarray(ends + policy.SLOPE_REACH * (ends - ends[::-1]))


def _groups(data: Observations, slopes: Array) -> tuple[Indices, Array]:
    """Number a profile, the slopes, each cycle and each line, and size each regressor in those."""
    steps = len(profile_knots(data.trend.kind)[1:])
    waves, periods = np.array(data.waves), sorted(data.periods, reverse=True)
    owners, orders = 1 + len(periods) + np.arange(len(waves)), np.ones(len(waves))
    for number, period in enumerate(periods, 1):  # the shortest has the last word
        turns = np.rint(waves * period)
        is_harmonic = (turns > 0) & (abs(waves * period - turns) < 1e-6)
        owners[is_harmonic], orders[is_harmonic] = number, turns[is_harmonic]
    groups = np.concatenate([-1 * (np.arange(len(slopes)) < steps), owners, owners])
    sizes = np.tile(orders**-policy.HARMONIC_DECAY, 2)
    spreads = np.array([max(row.std(), 1e-100) for row in slopes])
    spreads[:steps] = 1  # a profile is a random walk from corner to corner
    return np.unique(groups, return_inverse=True)[1], np.append(1 / spreads, sizes)


def prior_precision(data: Observations, system: System) -> Array | None:
    """Give the prior precision of the coefficients of the trend's basis, if the model asks for one.

    The marginal likelihood sets the size of each group, up to the variance of the values.
    """
    if not (system.model.treatment.priors and len(data.trend.rotation)):
        return None
    if not len(rows := regressors_at(data.trend.kind, data.waves, data.design)):
        return None
    groups, sizes = _groups(data, rows[: len(rows) - 2 * len(data.waves)])
    values = data.values() - data.explained
    features = np.vstack([values, sizes[:, None] * rows])
    features = np.vstack([np.ones(data.n), features - features.mean(axis=1, keepdims=True)])
    gram = beyond_trend(system.rough_gram(features, len(features)), 1)
    regression = ShrunkRegression(gram, groups, data.n - 1)
    regression.maximise()
    sampling = np.bincount(groups) / np.maximum(np.bincount(groups, gram.diagonal()[1:]), 1e-200)
    variances = np.maximum(regression.scale * regression.variances, policy.LEAST_PRIOR * sampling)
    variances = np.minimum(variances, policy.MOST_PRIOR * values.var() + 1e-200)
    if (hedge := system.model.treatment.hedge) and "linear" in terms_of(data.trend.kind):
        own = groups[len(groups) - 2 * len(data.waves) - 1]
        variances[own] /= (1 + hedge * variances[own] / sampling[own]) / (1 - hedge)
    root = data.trend.rotation[:, -len(rows) :] / (sizes * np.sqrt(variances[groups]))
    return np.pad(root @ root.T, (1, 0))
