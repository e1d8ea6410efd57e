"""`fill`: the observed cells as they are, and the gaps predicted."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from fieldfit._support.checks import Array, Mask, Seed, number
from fieldfit._support.threads import running
from fieldfit.errors import InputError
from fieldfit.estimators import Method
from fieldfit.filling.selection import Selection, select
from fieldfit.fitting.estimation import Options, probe_seed
from fieldfit.fitting.fits import fit_observations
from fieldfit.fitting.result import Fit
from fieldfit.inputs import Field, as_field, observe
from fieldfit.inputs.field import library_of
from fieldfit.models import Model
from fieldfit.prediction.kriging import Prediction
from fieldfit.sites import Design, Grid, Sites


@dataclass(frozen=True, eq=False, repr=False)
class Filled(Prediction):
    """`mean` has the data where they were observed. `std` is that of a new observation."""

    fit: Fit | None = None
    """`None` for constant values, and for a stack."""
    selection: Selection | None = None
    """How the model was chosen, if it was."""
    slices: Any = None
    """Of a stack: a DataArray that says of each slice what was fitted, or why nothing was."""
    fits: dict[tuple[int, ...], Fit] = field(default_factory=dict)
    """Of a stack in memory: the fit of each slice, by its index."""

    def summary(self) -> str:
        if self.slices is not None:
            return str(self.slices.to_series().to_string())
        parts = [part.summary() for part in (self.selection, self.fit) if part]
        return "\n\n".join(parts) or "The values are constant, and so is the fill."

    def __repr__(self) -> str:
        return f"Filled(shape={self.mean.shape}, fit={self.fit!r})"


def distance_to_data(data: Design, sites: Sites) -> Array:
    if sites is data.sites and isinstance(sites, Grid):
        return np.asarray(scipy.ndimage.distance_transform_edt(~data.mask, sampling=sites.spacing))
    if sites.dimension != data.dimension:
        raise InputError(
            f"the targets have {sites.dimension} coordinates, and the data {data.dimension}"
        )
    return np.asarray(scipy.spatial.KDTree(data.coords).query(sites.coords)[0].reshape(sites.shape))


def wanted_sites(data: Design, target: Field, mask: Any, max_distance: float | None) -> Mask:
    wanted = np.ones(target.sites.shape, bool)
    if mask is not None:
        wanted &= np.nan_to_num(target.per_site("mask", mask)) == 0
    if max_distance is not None:
        wanted &= distance_to_data(data, target.sites) <= number(
            "max_distance", max_distance, 0
        ) * (1 + 1e-12)
    return wanted


def fill(
    values: Any,
    model: Model | None = None,
    *,
    sites: Sites | None = None,
    at: Any = None,
    mask: Any = None,
    max_distance: float | None = None,
    std: bool = True,
    method: str | Method = "auto",
    trend: Any = None,
    seed: Seed = 0,
    threads: int | None = None,
    progress: bool | None = None,
    noise: Any = None,
    solver: str = "auto",
    neighbours: int | None = None,
) -> Filled:
    """Fill the gaps by kriging from all the data.

    With no `model`, a few candidates are compared by cross-validation on the observed cells, and
    `.selection` says which won. Several bands or times are filled one by one, by `fill_stack`.
    Other arguments than these are `fit`'s.

    Parameters
    ----------
    at
        Other sites to fill instead of the data's own, such as a grid for scattered points.
    mask
        True, or not zero, where gaps are to stay as they are: land, or the outside of a survey.
    max_distance
        Gaps farther than this from every observation stay as they are.
    std
        Whether to compute `.std`.
    trend
        By default chosen with the model, or "constant" if the model is given.

    Examples
    --------
    >>> import fieldfit as ff
    >>> line = ff.Matern(nu=0.5, variance=1, range=1e6, nugget=0)
    >>> ff.fill([1, np.nan, np.nan, 4], line).mean.round(3)
    array([1., 2., 3., 4.])
    """
    array = getattr(values, "data", None) if hasattr(values, "__fieldfit_field__") else values
    if sites is None and library_of(array) == "xarray":
        from fieldfit.filling import layers as stacks

        if stacks.is_stack(array):
            if at is not None:
                raise InputError(
                    "a stack is filled on its own grid; choose one band or time to fill another"
                )
            options = {
                "mask": mask,
                "max_distance": max_distance,
                "method": method,
                "trend": trend,
                "noise": noise,
            }
            options |= {"solver": solver, "neighbours": neighbours, "std": std, "seed": seed}
            return stacks.fill_stack(array, model, threads=threads, progress=progress, **options)
    with running(threads, progress):
        source = as_field(values, sites)
        filled = fill_field(
            source,
            model,
            at,
            mask,
            max_distance,
            std,
            method,
            trend,
            seed,
            noise,
            solver,
            neighbours,
        )
    if filled.fit:
        filled.fit._settings = threads, progress
    return filled


def fill_field(
    source: Field,
    model: Model | None,
    at: Any = None,
    mask: Any = None,
    max_distance: float | None = None,
    std: bool = True,
    method: str | Method = "auto",
    trend: Any = None,
    seed: Seed = 0,
    noise: Any = None,
    solver: str = "auto",
    neighbours: int | None = None,
) -> Filled:
    data = observe(source, "constant" if trend is None else trend, noise)
    if at is not None and data.covariates is not None:
        raise InputError("with covariates, reach other sites by fit(...).predict(at, covariates=)")
    target, observed = source, data.source.mask
    if at is not None:
        sites, labels = source.labels.locate(at)
        target, observed = (
            Field(np.broadcast_to(np.nan, sites.shape), sites, labels),
            np.zeros(sites.shape, bool),
        )
    gaps = wanted_sites(data.source, target, mask, max_distance) & ~observed
    fit = selection = None
    deviation: Array | None
    if (level := np.nanmin(source.values)) == np.nanmax(source.values) and (
        model is None or model.free
    ):
        mean, deviation = (
            np.where(gaps, level, np.nan),
            np.where(gaps | observed, 0.0, np.nan) if std else None,
        )
    else:
        options = Options(solver, neighbours, probe_seed(seed))
        if model is None:
            selection = select(data, gaps if at is None else None, trend is None, options)
            data, model = data.with_trend(selection.chosen.trend), selection.chosen.template
            method = selection.method if method == "auto" else method
            options = dataclasses.replace(options, near=selection.model)
        fit = fit_observations(data, model, method, options)
        exact = fit.model.nugget == 0 and noise is None  # then an observed cell has no error
        mean, deviation, _ = fit.krige(
            at, std, True, None, gaps if exact or not std else gaps | observed
        )
        if deviation is not None and exact:
            deviation[observed] = 0
    mean[observed] = target.values[observed]
    wrap = target.labels.wrap
    return Filled(wrap(mean), wrap(deviation) if deviation is not None else None, fit, selection)
