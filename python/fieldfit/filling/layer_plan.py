"""The plan of one layer that is filled from its own values: its model, and for tiles its trend."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.notices import warn
from fieldfit.errors import FieldfitError, InputError
from fieldfit.filling.far_field import FarField, lie_inside
from fieldfit.filling.job import Settings
from fieldfit.filling.layer import Layer, regressors_on
from fieldfit.filling.reader import Reading
from fieldfit.filling.sample import Sample, loaded, moments_of, represents, too_local
from fieldfit.filling.survey import Survey, with_limits
from fieldfit.filling.tiling import Box
from fieldfit.fitting.fits import fit_observations
from fieldfit.fitting.result import Estimates, Fit
from fieldfit.models.families import for_values
from fieldfit.models.treatment import PLAIN
from fieldfit.prediction.calibration import doubt_of
from fieldfit.prediction.local import estimate_local_variance, local_variance
from fieldfit.prediction.targets import warn_if_far
from fieldfit.selection.choice import FEWEST_TO_COMPARE, Selection, select
from fieldfit.sites import Grid

NOT_FILLED = "not filled: "
_UNEVEN = 0.1  # the scatter of the log of the local variance, from which error bars follow it


@dataclass(frozen=True, eq=False)
class KnownTrend:
    """On the model's scale."""

    kind: str
    waves: tuple[float, ...]
    coefficients: Array
    """The level, and a slope for each regressor."""

    def on(self, layer: Layer) -> Array:
        rows = layer.covariates
        if rows is None:
            rows = regressors_on(layer.grid, self.kind, self.waves)
        elif layer.targets.covariates is not None:
            rows = np.where(layer.seen, rows, layer.targets.covariates)
        trend = np.full(layer.grid.shape, self.coefficients[:1].sum())
        return trend if rows is None else trend + np.tensordot(self.coefficients[1:], rows, 1)


@dataclass(frozen=True, eq=False)
class LayerPlan:
    survey: Survey
    status: str
    estimates: Estimates | None = None
    constant: float | None = None
    """A layer with neither of these borrows, or else is not filled."""
    trend: KnownTrend | None = None
    far: FarField | None = None
    """These two are for windows. A whole layer's trend is estimated as it is kriged."""
    fit: Fit | None = None
    selection: Selection | None = None
    """These two are kept only of a lone field."""

    def near(self, box: Box) -> "LayerPlan":
        """Only what a window needs."""
        return dataclasses.replace(self, survey=self.survey.near(box), fit=None, selection=None)


def fitted(layer: Layer, typical: Array, settings: Settings) -> tuple[Fit, Selection | None]:
    """The transform and the bounds suit the `typical` values too."""
    model, options, numerics = settings.model, settings.options, settings.numerics
    data, method, selection = layer.observations(options.kind), options.method, None
    if model is None:
        gaps, is_open = layer.gaps.design, options.trend is None
        selection = select(
            data, layer.values, gaps, is_open, numerics, options.treatment, typical, method
        )
        data = data.with_trend(selection.chosen.trend)
        model = selection.chosen.template.treated(selection.treatment)
        if options.std and selection.validation and (doubt := doubt_of(selection.validation)):
            warn(doubt)
        method = selection.method if method == "auto" else method
        numerics = dataclasses.replace(numerics, near=selection.model)
    else:
        model = for_values(model, options.treatment, typical)
    data, running = data.transformed(model.treatment, layer.values), (None, None)
    if settings.is_field:
        running = options.threads, options.progress  # type: ignore[assignment]
    return fit_observations(data, model, method, numerics, *running), selection


def _with_level_of_whole(fit: Fit, overall: Fit, crop: Grid, may_follow: bool) -> Fit:
    """A crop cannot tell how rough the rest of a raster is, but the thinned copy can.

    The error bars get the whole raster's level, and follow its roughness if that is uneven.
    """
    design, treatment = overall.observations.design, fit.model.treatment
    local = local_variance(overall.observations, overall.system(), design)
    inside = lie_inside(design.coords, crop)
    if not inside.any() or np.allclose(local, local[0]):
        return fit
    if may_follow and not treatment.local and np.log(local).std() > _UNEVEN:
        treatment = treatment.replace(local=1.0)
    level = (local.mean() / local[inside].mean()) ** ((1 - treatment.local) / 2)
    return fit.treated(treatment.replace(spread=round(float(treatment.spread * level), 3)))


def _lost_terms(fit: Fit, sample: Sample, thinned: Layer) -> int:
    """How many of the last regressors thinning spoils: it can alias a cycle, or miss a road."""
    data, (crop,) = fit.observations, sample.crop
    count = 2 * len(data.waves) if crop.covariates is None else len(crop.covariates)
    if not count or thinned.covariates is None:
        return 0
    own = moments_of(data.regressors(data.source, data.covariates)[-count:])
    whole = own if sample.moments is None else sample.moments
    if represents(moments_of(thinned.covariates[-count:, thinned.seen]), whole):
        return 0
    if not represents(own, whole):
        raise too_local()
    return count


def _on_thinned(fit: Fit, sample: Sample, thinned: Layer) -> tuple[Fit, Array]:
    """The crop's model on the thinned copy, and the trend's coefficients, lost ones included."""
    data, treatment = fit.observations, fit.model.treatment
    kind, rows = data.trend.kind, thinned.covariates
    if rows is None:  # its own spacing would resolve other harmonics
        rows = regressors_on(thinned.grid, kind, data.waves)
    thinned = dataclasses.replace(thinned, covariates=rows)
    if rows is None or not (lost := _lost_terms(fit, sample, thinned)):
        overall = Estimates.of(fit).with_data(thinned.observations(kind, treatment))
        return overall, overall.coefficients
    known = fit.coefficients[-lost:]
    rest = dataclasses.replace(thinned, covariates=rows[:-lost] if len(rows) > lost else None)
    own = rest.observations("constant", treatment)
    own = own.with_values(own.values() - known @ rows[-lost:, thinned.seen])
    overall = Estimates.of(fit).with_data(own)
    return overall, np.append(overall.coefficients, known)


def fitted_to_sample(
    sample: Sample, survey: Survey, settings: Settings, typical: Array | None = None
) -> tuple[Fit, Selection | None, tuple[Fit, Array] | None]:
    """The fit to the crop; and what `_on_thinned` gives, if there is a thinned copy with data."""
    (crop,) = sample.crop
    if not sample.thinned_parts:
        fit, selection = fitted(crop, crop.values if typical is None else typical, settings)
        return fit, selection, None
    assert isinstance(settings.sites, Grid)
    (thinned,) = sample.thinned(settings.sites)
    if typical is None:
        extremes = survey.typical.min(), survey.typical.max()
        typical = np.append(thinned.values[thinned.seen], extremes)
    fit, selection = fitted(crop, typical, settings)
    data = fit.observations
    fit.notes.append(f"The model was fitted to a crop of the {survey.count:,} observed values.")
    if np.count_nonzero(thinned.seen) < FEWEST_TO_COMPARE + len(data.trend.coefficients):
        return fit, selection, None
    overall, coefficients = _on_thinned(fit, sample, thinned)
    if fit.free:
        may_follow = selection is not None and settings.options.local is None
        fit = _with_level_of_whole(fit, overall, crop.grid, may_follow)
    return fit, selection, (overall.treated(fit.model.treatment), coefficients)


def _planned(given: Sample | Sequence[Reading], survey: Survey, settings: Settings) -> LayerPlan:
    model = settings.model
    if survey.failure or not survey.count:
        raise InputError(survey.failure or f"all {settings.sites.size:,} values are missing")
    if survey.is_constant and (model is None or model.free):
        if survey.count == 1:
            raise InputError("one observed value says nothing of how the field varies")
        settings.options.treatment.over(PLAIN).suited_to(survey.typical)
        return LayerPlan(survey, "constant", constant=float(survey.typical[0]))
    sample = loaded(given, [survey], settings)
    fit, selection, of_thinned = fitted_to_sample(sample, survey, settings)
    model, data, trend, far = fit.model, fit.observations, None, None
    if settings.limits and model.stretch != 1:
        survey = with_limits(survey, settings, model.known("stretch"), None)
    if sample.crop[0].is_mapped:
        warn_if_far(data.design, sample.crop[0].targets.design, model)
    estimates = Estimates.of(fit)
    if settings.in_windows:
        if model.treatment.local and not sample.thinned_parts:
            local = estimate_local_variance(data, fit.system())
            estimates = dataclasses.replace(estimates, local=local)
        overall, coefficients = of_thinned or (fit, fit.coefficients)
        trend = KnownTrend(data.trend.kind, data.waves, coefficients)
        if settings.looks_far and (of_thinned or not sample.thinned_parts):
            assert isinstance(settings.sites, Grid)
            (thinned,) = sample.thinned(settings.sites)
            far = FarField.of(overall, model.treatment.forward(thinned.values) - trend.on(thinned))
    plan = LayerPlan(survey, model.brief(), estimates, None, trend, far)
    return dataclasses.replace(plan, fit=fit, selection=selection) if settings.is_field else plan


def plan_layer(
    sample: Sample | Sequence[Reading], survey: Survey, settings: Settings, borrowed: str | None
) -> LayerPlan:
    """`borrowed` is the status of a layer that needs no plan of its own.

    A layer of a stack that cannot be fitted keeps its data, and says why.
    """
    if borrowed:
        return LayerPlan(survey, borrowed)
    try:
        return _planned(sample, survey, settings)
    except FieldfitError as error:
        if settings.is_field:
            raise
        return LayerPlan(survey, f"{NOT_FILLED}{error}")
