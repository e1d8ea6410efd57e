"""Candidate models, fitted to one part of the data and scored on the same hidden values."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Array, Mask
from fieldfit.errors import FieldfitError
from fieldfit.estimators import Method
from fieldfit.estimators.likelihood import QuickVecchia
from fieldfit.fitting.estimation import Options
from fieldfit.fitting.fits import fit_observations
from fieldfit.fitting.result import Fit
from fieldfit.inputs import Observations
from fieldfit.models import Matern, Model, Treatment
from fieldfit.prediction.calibration import calibrated
from fieldfit.prediction.folds import make_folds
from fieldfit.prediction.ranking import Ranking
from fieldfit.prediction.scores import Validation
from fieldfit.prediction.validation import BaseFolds, Folds, HeldOut
from fieldfit.selection.crops import fullest_window
from fieldfit.selection.validation import CrossValidation
from fieldfit.sites import Design, Grid
from fieldfit.solvers.base import FEW_SITES
from fieldfit.solvers.lattice.preconditioning import FEW_NEIGHBOURS

MARGIN = 0.005
"""The share by which a candidate must lower the CRPS to replace a simpler one."""
_WORSE_MEAN = 1.15  # the most that a transform may raise the RMSE
_MOST_CELLS, _MOST_POINTS = 250_000, 20_000  # more would rank the candidates no better


@dataclass(frozen=True)
class Candidate:
    nu: float = 0.5
    anisotropic: bool = False
    trend: str = "constant"
    stretched: bool = False

    @property
    def template(self) -> Model:
        model = Matern(self.nu, stretch=None if self.stretched else 1.0)
        return model.replace(ratio=None, angle=None) if self.anisotropic else model

    def __str__(self) -> str:
        shape = "anisotropic" if self.anisotropic else "isotropic"
        if self.stretched:
            shape += ", stretched"
        return f"nu {self.nu:g}, {shape}, {self.trend} trend"


def _manageable(
    data: Observations, values: Array, gaps: Mask | None
) -> tuple[Observations, Array, Mask | None]:
    """Of a large lattice, the window with most of both data and gaps; of many points, a patch."""
    sites, observed = data.source.sites, data.source.mask
    if not isinstance(sites, Grid):
        if data.n <= _MOST_POINTS:
            return data, values, gaps
        distances = np.linalg.norm(sites.coords - np.median(data.source.coords, axis=0), axis=1)
        return (
            data.restricted(distances <= np.sort(distances[observed])[_MOST_POINTS]),
            values,
            gaps,
        )
    if sites.size <= _MOST_CELLS:
        return data, values, gaps
    window = fullest_window(observed, gaps, _MOST_CELLS)
    return data.cropped(window), values[window], None if gaps is None else gaps[window]


class Comparison:
    """Candidates on one part of the data, with the same values hidden for all."""

    def __init__(
        self, data: Observations, values: Array, targets: Design, quick: Method, options: Options
    ) -> None:
        own = targets.sites is data.source.sites
        self.data, self.values, self._gaps = _manageable(
            data, values, targets.mask if own else None
        )
        self._targets = targets if self.data is data else None
        self._quick, self._options, self._masks = quick, options, ("", list[Mask]())
        self._is_rough = self.data.n > FEW_SITES and self.data.design.dimension <= 3
        self._ranking: Ranking | None = None
        if self._is_rough:
            self._quick = QuickVecchia(FEW_NEIGHBOURS, 0.5)
        self._data: dict[tuple[Treatment, str], Observations] = {}
        self.fits: dict[tuple[Treatment, Candidate], Fit] = {}
        self.validation = CrossValidation(self._predict, lambda held: held.scored().crps)

    def _folds(self, fit: Fit) -> BaseFolds:
        """Made after the first fit, whose stretch says which sites are near."""
        if not self._masks[1]:
            gaps = np.zeros_like(self.data.source.mask) if self._gaps is None else self._gaps
            count, rng = 3 if gaps.any() else 5, np.random.default_rng(self._options.seed)
            self._masks = make_folds(
                self.data, "auto", count, rng, gaps, self._targets, fit.model.known("stretch")
            )
            self._ranking = Ranking(*self._masks, rng) if self._is_rough else None
        if self._ranking:
            return self._ranking.folds(fit.observations, fit.model)
        return Folds(fit.observations, fit.system, *self._masks)

    def _observed(self, scale: Treatment, trend: str) -> Observations:
        if (scale, trend) not in self._data:
            self._data[scale, trend] = self.data.with_trend(trend).transformed(scale, self.values)
        return self._data[scale, trend]

    def _start(self, scale: Treatment, candidate: Candidate) -> Model | None:
        like = {
            one: fit.model
            for (on, one), fit in self.fits.items()
            if (on, one.anisotropic) == (scale, candidate.anisotropic)
        }
        twins = [model for one, model in like.items() if one.nu == candidate.nu]
        if twins and self._is_rough:
            return twins[0]
        return (
            next(iter(like.values()), None)
            if candidate.anisotropic or candidate.stretched
            else None
        )

    def _predict(self, key: tuple[Treatment, Candidate]) -> Iterator[HeldOut]:
        scale, candidate = key
        data = self._observed(scale, candidate.trend)
        start = dataclasses.replace(self._options, near=self._start(scale, candidate))
        self.fits[key] = fit_observations(data, candidate.template, self._quick, start)
        return self._folds(self.fits[key]).predictions()

    def treated(
        self, scale: Treatment, candidate: Candidate, local: bool | None
    ) -> tuple[Treatment, Validation | None]:
        """With the error bars that suit it, and its scores then, on the data's scale."""
        if isinstance(held := self.validation.held_out((scale, candidate)), str):
            return scale, None
        try:
            held = self._folds(self.fits[scale, candidate]).with_surroundings(held)
            treatment = calibrated(held, scale, local)
            return treatment, held.scored(treatment)
        except FieldfitError:
            return scale, None

    def best_scale(
        self, scales: list[Treatment], candidate: Candidate, local: bool | None
    ) -> tuple[Treatment, dict[Treatment, Validation]]:
        """A strong transform can sharpen the intervals and yet ruin the mean."""
        tried = {one: self.treated(one, candidate, local)[1] for one in scales if len(scales) > 1}
        scores = {one: found for one, found in tried.items() if found}
        best = next(iter(scores), scales[0])
        for scale, one in scores.items():
            keeps_mean = one.rmse <= _WORSE_MEAN * min(other.rmse for other in scores.values())
            best = scale if keeps_mean and one.crps < scores[best].crps * (1 - MARGIN) else best
        return best, scores
