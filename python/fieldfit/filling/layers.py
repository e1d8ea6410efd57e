"""A stack with its options, and the fill of one layer alone."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fieldfit._support.checks import Array, Mask
from fieldfit._support.notices import holding
from fieldfit.errors import FieldfitError, InputError
from fieldfit.filling.field import FieldFill, FieldFiller
from fieldfit.filling.gaps import left_on_line, wanted_sites, widest_gap
from fieldfit.filling.options import FillOptions
from fieldfit.fitting.result import Fit
from fieldfit.inputs import Field
from fieldfit.inputs.axes import choose_axis
from fieldfit.inputs.calendars import is_duration
from fieldfit.inputs.covariates import at_targets, covariates_at, read_covariates
from fieldfit.inputs.matching import OnSites, on_sites
from fieldfit.inputs.reading import locate_layers, source_of
from fieldfit.inputs.source import Layout, Stack
from fieldfit.models import Model
from fieldfit.prediction.laws import Law
from fieldfit.prediction.targets import Targets
from fieldfit.sites import Design

NOT_FILLED = "not filled: "
_SHARED_LAYERS = 6  # their mean parameters err far less than layers differ


class Prepared(NamedTuple):
    gaps: Targets
    noise: Array | None
    covariates: Array | None
    """Rows over the data's sites, flat, and then over any other targets."""


@dataclass(frozen=True, eq=False)
class Layer:
    """All that one layer's fill needs besides its values, small enough to send to a worker."""

    field: Field
    options: FillOptions
    wanted: Mask | None = None
    """Of the targets, unless all are."""
    name: str = ""

    def _own_options(self) -> FillOptions:
        options = self.options
        if self.wanted is None:
            return options
        target = options.at or self.field
        inside = (
            1.0
            if options.within is None
            else on_sites("within", options.within, target, nearest=True)
        )
        return options.replace(within=OnSites(np.where(self.wanted, inside, 0.0)))

    def filler(self, values: Array) -> FieldFiller:
        return FieldFiller(
            dataclasses.replace(self.field, values=values), self._own_options(), self.name
        )

    def prepared(self, values: Array) -> Prepared:
        """Also for a layer with no data, which lies wholly in a gap that touches the edge."""
        field, options, seen = self.field, self._own_options(), ~np.isnan(values)
        target, rows, own = options.at or field, None, None
        if not isinstance(options.trend, str | None):
            described, own = read_covariates(options.trend, field, np.ones(seen.shape, bool))
            rows = (
                own
                if options.at is None
                else covariates_at(described, options.covariates, target, None)
            )
            parts = [own] if options.at is None else [own, rows]
            own = np.hstack([part.reshape(len(part), -1) for part in parts])
        limited = (
            options.enclosed or options.max_gap is not None or options.max_distance is not None
        )
        wanted = np.zeros(target.sites.shape, bool)
        if seen.any() or not limited:
            wanted = wanted_sites(Design(field.sites, seen), field, target, options)
        noise = (
            None if options.noise is None else on_sites("noise", options.noise, field, whole=False)
        )
        return Prepared(
            Targets(target, rows, wanted & ~seen if options.at is None else wanted), noise, own
        )

    def unfilled(self, values: Array) -> FieldFill:
        """It keeps its data."""
        target = self.options.at or self.field
        blank = np.full(target.sites.shape, np.nan)
        gaps = Targets(target, where=np.zeros(blank.shape, bool))
        return FieldFill.of(
            Law(values if self.options.at is None else blank, blank), None, True, gaps
        )


def status_of(fit: Fit | None) -> str:
    return fit.model.brief() if fit else "constant"


def fill_layer(layer: Layer, values: Array, model: Model | None) -> tuple[FieldFill, str]:
    """A layer that cannot be filled keeps its data, and says why."""
    try:
        filled = layer.filler(values).fill(model)
    except FieldfitError as error:
        return layer.unfilled(values), f"{NOT_FILLED}{error}"
    return filled, status_of(filled.fit)


def _long_absences(stack: Stack, options: FillOptions) -> Mask:
    """Where a site goes unobserved for longer than a duration, by layer."""
    lines = stack.layers.lines
    if (
        options.at is not None
        or len(lines) != 1
        or len(np.unique(lines[0].values)) < len(stack.layers)
    ):
        raise InputError(
            "a duration as max_gap= needs one layer for each date, on the data's sites"
        )
    axis = choose_axis(lines[0])
    times, widest = axis.convert(lines[0]), widest_gap(options, axis)
    order = np.argsort(times)
    missing = np.array([np.isnan(stack.values(int(k))) for k in order]).reshape(len(order), -1)
    patterns, pattern_of = np.unique(missing, axis=1, return_inverse=True)
    rising = times[order]
    left = np.ones(patterns.shape, bool)
    for k in np.flatnonzero(~patterns.all(axis=0)):
        left[:, k] = left_on_line(rising[~patterns[:, k]], rising, rising, widest, options.enclosed)
    return np.asarray(
        left[np.argsort(order)][:, pattern_of.ravel()].reshape(-1, *stack.field.sites.shape)
    )


class Job:
    """A stack with its options, from which each layer's are cut."""

    def __init__(self, stack: Stack, options: FillOptions) -> None:
        self.stack = stack
        self.layout: Layout = stack if options.at is None else locate_layers(options.at, stack)
        if options.at is not None:
            covariates = at_targets(options.trend, options.covariates, source_of(options.at))
            options = options.replace(at=self.layout.field, covariates=covariates)
        self._left, self._names = None, [f"layer {one}" for one in stack.layers.labels() or ["1"]]
        if is_duration(options.max_gap) and stack.field.sites.dimension > 1:
            self._left = _long_absences(stack, options)
            options = options.replace(max_gap=None, enclosed=False)
        self.options = options.mapped(
            functools.partial(self._shared, stack), functools.partial(self._shared, self.layout)
        )
        self._check_first_layer()

    @staticmethod
    def _shared(layout: Layout, name: str, thing: Any) -> Any:
        """What all layers share is laid on the sites once."""
        if name in ("trend", "covariates") or layout.part(thing, 0) is not thing:
            return thing
        return OnSites(on_sites(name, thing, layout.field, nearest=name != "noise"))

    def _check_first_layer(self) -> None:
        """Options that no layer could take are refused here, not reported once for each."""
        layer, shape = self.layer(0), self.stack.field.sites.shape
        options = layer.options
        if not isinstance(options.trend, str | None):
            with holding():
                read_covariates(options.trend, layer.field, np.ones(shape, bool))
        for name, layout in (("mask", self.layout), ("within", self.layout), ("noise", self.stack)):
            if (thing := getattr(options, name)) is not None:
                on_sites(name, thing, layout.field, whole=False)

    def __len__(self) -> int:
        return len(self.stack.layers)

    def borrows(self, model: Model | None) -> bool:
        """Whether the layers may borrow from each other."""
        joint, sites = self.options.joint, self.stack.field.sites
        return (
            len(self) > 1 and sites.dimension <= 3 and (model is None if joint is None else joint)
        )

    def layer(self, number: int) -> Layer:
        options = self.options.mapped(
            lambda _, thing: self.stack.part(thing, number),
            lambda _, thing: self.layout.part(thing, number),
        )
        wanted = self.layout.present(number)
        if self._left is not None:
            wanted = ~self._left[number] & (True if wanted is None else wanted)
        return Layer(self.stack.field, options, wanted, self._names[number])

    def index(self, number: int) -> tuple[int, ...]:
        shape = self.stack.layers.shape
        return tuple(map(int, np.unravel_index(number, shape))) if shape else ()


def _mean_model(fits: Sequence[Fit]) -> Model:
    weights, pooled = [fit.n for fit in fits], max(fits, key=lambda fit: fit.n).model
    for name in fits[-1].free:
        parameter, values = pooled.PARAMETERS[name], [fit.model.known(name) for fit in fits]
        if parameter.shapes:
            continue
        if parameter.logarithmic:
            mean = np.exp(np.average(np.log(values), weights=weights))
        else:
            mean = np.average(values, weights=weights)
        pooled = pooled.replace(**{name: float(mean)})
    return pooled


def pooled(job: Job, model: Model | None) -> tuple[Model, Any]:
    """One model and trend for all, from a few layers spread through the stack."""
    spread = np.linspace(0, len(job) - 1, min(len(job), _SHARED_LAYERS)).astype(int).tolist()
    fits: list[Fit] = []
    decided: dict[str, Any] = {}
    failure = None
    if model is None:  # a scale that one layer calls for need not suit the others
        decided = {
            "transform": "none" if job.options.transform is None else job.options.transform,
            "bounds": (None, None) if job.options.bounds is None else job.options.bounds,
        }
    for number in dict.fromkeys([*spread, *range(len(job))]):  # the rest, only if those fail
        if fits and number not in spread:
            break
        layer = job.layer(number)
        layer = dataclasses.replace(layer, options=layer.options.replace(**decided))
        try:
            fit = layer.filler(job.stack.values(number)).fit(model)[0]
        except FieldfitError as error:
            failure, fit = error, None
        if fit and model is None:  # the first decides the smoothness, anisotropy and trend
            model = fit.model.replace(variance=None, range=None, nugget=None)
            decided["method"] = fit.recipe.method
            decided |= {"trend": fit.observations.trend.kind} if job.options.trend is None else {}
        fits += [fit] if fit else []
    if not fits:
        raise InputError(f"no slice of the stack could be fitted: {failure or 'all are constant'}")
    return _mean_model(fits), decided.get("trend", job.options.trend)
