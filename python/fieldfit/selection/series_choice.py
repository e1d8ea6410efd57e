"""A series' scale and error bars, by how well its model predicts hidden values."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy

from fieldfit._support.checks import Array, Mask
from fieldfit.fitting.estimation import Options
from fieldfit.fitting.shrinkage import CURVED
from fieldfit.inputs import Observations
from fieldfit.models import Cycle, Model, Treatment
from fieldfit.prediction.calibration import calibrated
from fieldfit.prediction.folds import gap_folds, make_folds
from fieldfit.prediction.scores import Validation
from fieldfit.prediction.validation import Folds, HeldOut
from fieldfit.selection.comparison import BaseComparison, Candidate, Key, manageable
from fieldfit.selection.cycles import calendar_periods
from fieldfit.selection.series import Structure, begun, completed, rescaled, template_of
from fieldfit.sites import Design
from fieldfit.solvers import KalmanSolver

_WINDOW = 8000  # values, which fix a model as well as any fill could show
_HIDDEN, _FEWEST_FOLDS, _MOST_FOLDS = 1500, 3, 6
_KNOWN_TREND = 2000  # values, from which a fold would give the trend much as it is
_DEPTHS = np.linspace(0.05, 0.95, 10)  # quantiles


def _window(data: Observations, gaps: Mask) -> Mask:
    """The stretch with `_WINDOW` values whose share of gaps is most like the whole series'."""
    observed, times = data.source.mask, data.source.sites.coords[:, 0]
    if data.n <= _WINDOW:
        return np.ones(observed.shape, bool)
    own, holes = np.sort(times[observed]), np.sort(times[gaps])
    firsts = np.linspace(0, data.n - _WINDOW, 2 * data.n // _WINDOW + 1).astype(int)
    starts, ends = own[firsts], own[firsts + _WINDOW - 1]
    counts = np.searchsorted(holes, ends) - np.searchsorted(holes, starts)
    steps = np.diff(data.residuals[np.argsort(data.design.coords[:, 0], kind="stable")]) ** 2
    roughness = np.array([steps[first : first + _WINDOW - 1].mean() for first in firsts])
    unlike = abs(np.log((counts + 1) / (counts.mean() + 1)))
    unlike += abs(np.log((roughness + 1e-300) / (roughness.mean() + 1e-300)))
    return np.asarray((times >= starts[unlike.argmin()]) & (times <= ends[unlike.argmin()]))


def _depths(data: Design, targets: Design) -> Array:
    """Typical distances from the targets to the data."""
    if not targets.n:
        return np.array([data.spacing])
    some = targets.coords[:: 1 + targets.n // 5000]
    found = scipy.spatial.KDTree(data.coords, balanced_tree=False).query(some)[0]
    return np.asarray(np.maximum(np.quantile(found, _DEPTHS), data.spacing / 2))


class SeriesComparison(BaseComparison):
    """Its candidates are what the likelihood builds, on each scale.

    `near` is a model of like data, whose trend `data` already have.
    """

    doubt = 1.0

    def __init__(
        self,
        data: Observations,
        values: Array,
        targets: Design,
        is_open: bool,
        options: Options,
        near: Model | None = None,
    ) -> None:
        super().__init__()
        own = targets.sites is data.source.sites
        self._depths = _depths(data.source, targets)
        self.data, self.values, gaps = manageable(data, values, targets.mask if own else None)
        self.is_whole = self.data is data
        self._gaps = np.zeros_like(self.data.source.mask) if gaps is None else gaps
        self._window, self._is_open, self._near = _window(self.data, self._gaps), is_open, near
        self._masks = self._hidden(targets if self.is_whole else None, options.seed)
        self.structures: dict[Key, Structure] = {}

    def _hidden(self, targets: Design | None, seed: int) -> tuple[str, list[Mask]]:
        data, rng, window = self.data, np.random.default_rng(seed), self._window
        count = int(np.clip(10 * _HIDDEN / data.n, _FEWEST_FOLDS, _MOST_FOLDS))
        order = np.flatnonzero(window)[np.argsort(data.source.sites.coords[window, 0])]
        observed, gaps, masks = data.source.mask[order], self._gaps[order], []
        if gaps.any():
            for fold in itertools.islice(
                gap_folds(observed[None], gaps[None], gaps.shape, rng), count
            ):
                masks.append(np.zeros_like(window))
                masks[-1][order] = fold[0]
        if masks := [one for one in masks if one.any()]:
            return "gaps", masks
        part = data if window.all() else data.restricted(window)
        return make_folds(part, "auto", 5, rng, np.zeros_like(window), targets)

    def _added(self, found: Structure) -> Key:
        assert found.model
        effects = CURVED if found.data.effects else None
        template = template_of(found.model)
        chosen = Candidate(
            template.smoothness, trend=found.data.trend.kind, effects=effects, model=template
        )
        self.structures[found.scale, chosen] = found
        return found.scale, chosen

    def first(self, scale: Treatment) -> Key:
        """With the fixed cycles and the covariates."""
        if self.structures:
            found = next(iter(self.structures.values()))
            plain = self.data.with_trend(found.data.trend.kind)
            return self._added(rescaled(found, plain.transformed(scale, self.values), scale))
        data = self.data.transformed(scale, self.values)
        found = Structure(data, self._window, self._depths, scale, self._near)
        return self._added(begun(found, self._is_open))

    def last(self, key: Key) -> Key:
        """With any drifting cycles and spectral lines too."""
        return key if self._near else self._added(completed(self.structures[key], self._is_open))

    def treated(
        self, key: Key, local: bool | None, in_detail: bool = True
    ) -> tuple[Treatment, Validation | None]:
        """The search saw the hidden values, which on a short series flatters what it found."""
        treatment, validation = super().treated(key, local, in_detail)
        data = self.structures[key].data
        count = len(key[1].template.free) + len(data.trend.coefficients)
        if (optimism := math.sqrt(1 + 2 * count / data.n)) > 1.01:
            spread = max(treatment.spread, 1) * optimism
            treatment = treatment.replace(spread=round(spread, 3))
        return treatment, validation

    def on_scale(self, key: Key, local: bool | None) -> Validation | None:
        """Without the local variance, which is slow to estimate in every fold."""
        if isinstance(held := self.validation.held_out(key), str):
            return None
        return held.scored(calibrated(held, key[0], False))

    def periods(self, key: Key) -> tuple[float, ...]:
        found = self.structures[key]
        assert found.model
        own = [term.period for term in found.model.terms if isinstance(term, Cycle)]
        every = [*calendar_periods(found.data).values(), *found.data.periods, *own]
        return tuple(dict.fromkeys(every))

    def _folds(self, key: Key) -> Folds:
        found = self.structures[key]
        assert found.model
        model = found.model.treated(Treatment(periods=self.periods(key)))
        data = found.data if self.data.n < _KNOWN_TREND else found.rest
        return Folds(data, lambda design: KalmanSolver(design).at(model), *self._masks)

    def _predict(self, key: Key) -> Iterator[HeldOut]:
        folds, data = self._folds(key), self.structures[key].data
        values = data.spread(data.values())
        for held, hidden in zip(folds.predictions(), folds.masks, strict=True):
            trend = values[hidden] - held.truth
            yield dataclasses.replace(held, truth=values[hidden], centre=held.centre + trend)
