"""What shows whether a scene's fill should follow directions, or stop at a mask."""

import dataclasses

import numpy as np

from fieldfit import policy
from fieldfit._support.checks import Array
from fieldfit.fitting.result import Fit
from fieldfit.observations import Observations
from fieldfit.prediction.kriging import Kriging
from fieldfit.prediction.validation import HeldOut
from fieldfit.predictors.crops import fullest_window
from fieldfit.sites import Design, Grid, Sites
from fieldfit.solvers import System, choose_solver
from fieldfit.solvers.base import FEW_NEIGHBOURS


def shows_directions(sites: Sites, count: int) -> bool:
    """Tell whether so many values make a raster whose ridges and edges can be seen."""
    is_wide = sites.dimension == 2 and min(sites.shape) >= policy.NARROWEST_FOR_DIRECTIONS
    return isinstance(sites, Grid) and is_wide and count > policy.THIN_SHARE * sites.size


def along_directions(held: HeldOut, rest: Observations, system: System, hidden: Design) -> HeldOut:
    """Let a fold's predictions follow directions: in a large fold, those in its best window."""
    window = fullest_window(rest.source.mask, hidden.mask, policy.TURNED_CELLS)
    if rest.source.sites.size > policy.TURNED_CELLS:
        rest = rest.cropped(window)
        (solver := choose_solver(rest.design, neighbours=FEW_NEIGHBOURS)).orient(system.model)
        system = solver.at(system.model)
    targets = Design(rest.source.sites, hidden.mask[window])
    turns: Array = np.zeros(hidden.mask.shape)
    turns[window][targets.mask] = Kriging(rest, system, targets, rest.covariates).turns(
        rest.residuals
    )
    return dataclasses.replace(held, centre=held.centre + turns[hidden.mask])


def leaks(walled: Fit, plain: Fit, gaps: Design) -> bool:
    """Tell whether the data across a mask move the gaps far beyond the errors without them.

    Hidden values seldom lie on such a shore. If the mask were no barrier, those data would only
    refine the fill.
    """
    data = walled.observations
    if not (ground := data.design.ground) or (
        data.covariates is not None and gaps.sites is not data.source.sites
    ):
        return False
    gaps = Design(gaps.sites, gaps.mask & ground.reaches(gaps.sites))
    if not gaps.n:
        return False
    mean, variance = Kriging(data, walled.system(), gaps, data.covariates).predict(True, 1e-3)
    other = Kriging(plain.observations, plain.system(), gaps, data.covariates).predict(False, 1e-3)
    assert variance is not None
    z = abs(other[0] - mean) / np.sqrt(variance + walled.model.known("nugget") + 1e-300)
    return bool(np.quantile(z, 1 - policy.LEAKING_SHARE) > policy.LEAK)
