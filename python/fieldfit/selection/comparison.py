"""Candidate models, fitted to one part of the data and scored on the same hidden values."""

import contextlib
import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from fieldfit import policy
from fieldfit._support.checks import Array, Mask
from fieldfit.errors import FieldfitError
from fieldfit.models import Cycle, Matern, Model, Treatment
from fieldfit.models.treatment import PLAIN
from fieldfit.observations import Observations
from fieldfit.observations.trend import terms_of, trend_words
from fieldfit.prediction.calibration import calibrate
from fieldfit.prediction.plain import LINES
from fieldfit.prediction.scores import Validation
from fieldfit.prediction.validation import BaseFolds, HeldOut
from fieldfit.predictors.crops import central_sites, fullest_window
from fieldfit.selection.reach import share_beyond, to_data
from fieldfit.selection.validation import Comparison
from fieldfit.sites import Design, Grid
from fieldfit.solvers.gmrf.solver import SEARCHED_CELLS

MOST_FOLDS = 6


def _term_words(term: Model) -> str:
    if not isinstance(term, Cycle):
        return f"nu {term.smoothness:g}"
    return "oscillation" if term.period is None else f"drifting cycle of {term.period:.4g}"


@dataclass(frozen=True)
class Candidate:
    """A model and a trend that `fill` tries."""

    nu: float = 0.5
    anisotropic: bool = False
    trend: str = "constant"
    stretched: bool = False
    effects: str | None = None
    """The form of the trend's covariates, unless they are plain."""
    on_sphere: bool = False
    model: Model | None = None
    """A series' model, which may have several terms."""
    barriers: bool = False
    directions: bool = False

    def on(self, scale: Treatment) -> Treatment:
        """Add to a scale how this candidate treats the ground."""
        return scale.replace(barriers=self.barriers or scale.barriers, directions=self.directions)

    @property
    def template(self) -> Model:
        if self.model:
            return self.model
        model = Matern(self.nu, stretch=None if self.stretched else 1.0, on_sphere=self.on_sphere)
        return model.replace(ratio=None, angle=None) if self.anisotropic else model

    @property
    def is_lines(self) -> bool:
        """Whether it is the random walk that joins a series' values by straight lines."""
        return self.model is not None and list(self.model.free) == ["variance"]

    def __str__(self) -> str:
        if self.is_lines:
            return LINES
        trend = f"{trend_words(self.trend, self.effects)} trend"
        if self.model:
            return f"{' + '.join(map(_term_words, self.model.terms))}, {trend}"
        shape = "anisotropic" if self.anisotropic else "isotropic"
        if self.stretched:
            shape += ", stretched"
        return f"nu {self.nu:g}, {shape}, {trend}{self.on(PLAIN).ground_words()}"


Key: TypeAlias = tuple[Treatment, Candidate]


def straight(key: Key) -> Key:
    """Give the candidate without its directions."""
    return key[0], dataclasses.replace(key[1], directions=False)


def manageable(
    data: Observations, values: Array, gaps: Mask | None, has_barriers: bool = False
) -> tuple[Observations, Array, Mask | None]:
    """Crop a large lattice to its best window, and many points to those in the middle."""
    sites, observed = data.source.sites, data.source.mask
    if data.ground and data.ground.lattice != sites:
        coarse = data.ground.coarsened(SEARCHED_CELLS, data.design.coords)
        data = (
            data.among(coarse) if data.design.ground else dataclasses.replace(data, ground=coarse)
        )
    cells = policy.COMPARED_AMONG_BARRIERS if has_barriers else policy.COMPARED_CELLS
    if isinstance(sites, Grid) and sites.size > cells:
        window = fullest_window(observed, gaps, cells)
        return data.cropped(window), values[window], None if gaps is None else gaps[window]
    if not isinstance(sites, Grid) and data.n > policy.COMPARED_POINTS:
        data = data.restricted(central_sites(sites, observed, policy.COMPARED_POINTS))
    return data, values, gaps


class ModelComparison(Comparison[Key]):
    """Models of one field, each on some scale, scored by their CRPS."""

    fewest_folds = MOST_FOLDS + 1
    doubt: ClassVar[float] = policy.FIELD_DOUBT
    hedge: float = 0.0
    """The doubt that the hidden values left of a slope, if one was tried."""
    whole: Observations
    targets: Design
    data: Observations
    """The part of the `whole` on which they are compared. `values` are its own, untransformed."""
    values: Array

    @property
    def saw_all(self) -> bool:
        return self.data.source is self.whole.source

    def has_priors(self, key: Key) -> bool:
        """Tell whether `fill` added terms to a candidate's trend."""
        return key[0].priors or key[1].trend != self.data.trend.kind

    def losses(self, held: HeldOut, folds: int) -> Array:
        return held.scored().losses

    @abstractmethod
    def _folds(self, key: Key) -> BaseFolds:
        """Give the folds of a candidate that has made its predictions."""

    @abstractmethod
    def model_of(self, key: Key) -> Model:
        """Give the estimates of such a candidate."""

    def scores(self, scale: Treatment) -> dict[Candidate, Validation | str]:
        """Score those of this scale in the folds that all of them got, or say why they failed."""
        keys = [key for key in self.candidates if key[0] == scale]
        folds = max(self.fewest_folds, min(filter(None, map(self.folds_of, keys)), default=0))
        held = {key[1]: self.held_out(key, folds) for key in keys}
        return {k: part if isinstance(part, str) else part.scored() for k, part in held.items()}

    def periods(self, key: Key) -> tuple[float, ...]:
        """Give the periods over which its error bars may rise and fall."""
        return ()

    def treated(
        self, key: Key, local: bool | None, in_detail: bool = True
    ) -> tuple[Treatment, Validation | None]:
        """Calibrate a candidate, and score it then, on the data's scale.

        `in_detail`, those can be told apart by the values' surroundings. Directions change the
        errors too little to be worth following in every fold.
        """
        if isinstance(held := self.held_out(straight(key)), str):
            return key[1].on(key[0]), None
        try:
            if in_detail or local is not False:
                held = self._folds(key).with_surroundings(held, self.values if in_detail else None)
            scale = key[1].on(key[0]).replace(priors=self.has_priors(key))
            if "linear" in terms_of(key[1].trend) and self.hedge:
                scale = scale.replace(hedge=self.hedge)
            treatment, scores = calibrate(held, scale, local, self.doubt)
            return treatment.replace(periods=self.periods(key) if treatment.local else ()), scores
        except FieldfitError:
            return key[1].on(key[0]), None

    def untested(self, key: Key, scores: Validation) -> float:
        """Give the share of the targets that lie beyond the hidden values of these scores."""
        if scores.distance is None or not self.targets.n:
            return 0.0
        stretch = self.model_of(key).known("stretch")
        return share_beyond(to_data(self.whole.source, self.targets, stretch), scores.distance)

    def on_scale(self, key: Key, local: bool | None) -> Validation | None:
        """Score a candidate in a way that compares with other scales."""
        return self.treated(key, local, False)[1]


def best_scale(
    scales: list[Treatment], scores_on: Callable[[Treatment], Validation | None]
) -> tuple[Treatment, dict[Treatment, Validation]]:
    """Choose among ever stronger transforms, and give the scores of those that were tried."""
    tried: dict[Treatment, Validation] = {}
    for scale in scales if len(scales) > 1 else ():
        with contextlib.suppress(FieldfitError):
            if scores := scores_on(scale):
                tried[scale] = scores
                if scores.crps > (1 + policy.TRANSFORM_LOSS) * min(k.crps for k in tried.values()):
                    break
    best = next(iter(tried), scales[0])
    for scale, scores in tried.items():
        keeps_mean = scores.rmse <= policy.WORSE_MEAN * min(k.rmse for k in tried.values())
        if keeps_mean and scores.crps < tried[best].crps * (1 - policy.TRANSFORM_MARGIN):
            best = scale
    return best, tried
