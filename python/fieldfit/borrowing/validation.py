"""The ways to borrow, tried on hidden values."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import scipy

from fieldfit._support.checks import Array, Mask
from fieldfit.borrowing.candidates import ALONE, JointCandidate, JointKriging
from fieldfit.borrowing.cube import Cube, Estimate
from fieldfit.models import Model
from fieldfit.models.treatment import Treatment
from fieldfit.prediction.folds import gap_folds, site_folds
from fieldfit.prediction.validation import HeldOut
from fieldfit.selection.validation import CrossValidation
from fieldfit.sites import Design, Grid

_MOST_FOLDS = 6
_ENOUGH_TO_RANK = 1500  # hidden values, for errors to 2%
_ENOUGH_TO_CALIBRATE = 6000  # a tail needs more than a mean square does
_HOPELESS = 1.2  # times the best candidate's RMSE
_SHARES = (1.0, 0.5, 0.25, 0.1)


def _folds(cube: Cube, rng: np.random.Generator) -> Iterator[Cube]:
    """Cubes that lack some values, and want them.

    If the targets are other sites than the data's, no layer is observed there. Some sites then
    stand for those: they are hidden in all layers, and only they are wanted.
    """
    sites, observed, gaps = cube.sites, cube.observed, cube.wanted
    elsewhere = not gaps.any()
    if not cube.needed.any():
        return
    if elsewhere:  # a layer lacks the region around each site that only others have
        nearest = scipy.spatial.KDTree(sites.coords[cube.needed]).query(sites.coords)[1]
        gaps = ~observed[:, cube.needed][:, nearest]
    layout = sites.shape if isinstance(sites, Grid) else cube.labels.raster_shape or sites
    under_gaps = gap_folds(observed, gaps & observed.any(axis=1, keepdims=True), layout, rng)
    by_site: list[Mask] = []
    for _ in range(_MOST_FOLDS):
        hidden = wanted = next(under_gaps, np.zeros_like(observed))
        if elsewhere or not hidden.any():
            design = Design(sites, cube.needed.reshape(sites.shape))
            by_site = by_site or site_folds(design, "auto", 5, rng, None)[1]
            wanted = observed & by_site.pop().ravel()
        yield cube.hiding(hidden | wanted, wanted)


class JointComparison:
    """Candidates on one cube, with the same values hidden for all.

    Attributes
    ----------
    count
        Of the hidden values that rank them.
    """

    def __init__(self, cube: Cube, template: Model, rng: np.random.Generator) -> None:
        self.cube, self.alone = cube, JointCandidate(ALONE, template)
        self._more = (JointKriging(fold, template) for fold in _folds(cube, rng))
        self.folds: list[JointKriging] = []
        self.shapes: dict[JointCandidate, dict[int, Model]] = {}
        self._hide(_ENOUGH_TO_RANK)

    def _hide(self, enough: int) -> None:
        while sum(one.cube.wanted.sum() for one in self.folds) < enough:
            if (fold := next(self._more, None)) is None:
                break
            self.folds.append(fold)
        layers = [np.nonzero(one.cube.wanted)[0] for one in self.folds]
        self._quantities = self.cube.quantities[np.concatenate([np.empty(0, np.intp), *layers])]
        errors = [(self.cube.values - one.alone.mean)[one.cube.wanted] for one in self.folds]
        self._errors_alone = np.concatenate([[], *errors])
        self.count = int(np.count_nonzero(~np.isnan(self._errors_alone)))
        self.validation = CrossValidation(self._predict, self._loss, _HOPELESS)
        self.validation.scores[self.alone] = 1.0

    def hide_more(self) -> None:
        """As many values as calibration needs. Candidates are then scored again, on all."""
        self._hide(_ENOUGH_TO_CALIBRATE)

    def score(self, candidate: JointCandidate) -> float:
        """Its RMSE, as a share of that of each layer alone."""
        return self.validation.score(candidate)

    def _held(self, fold: JointKriging, found: Estimate) -> HeldOut:
        """A hidden value differs from the field by its known noise too."""
        cube, hidden = self.cube, fold.cube.wanted
        variance = np.zeros(hidden.sum()) if found.variance is None else found.variance[hidden]
        if cube.noise is not None:
            variance = variance + np.where(variance > 0, cube.noise[hidden], 0)
        places = cube.places()[np.nonzero(hidden)[1]]
        local = np.ones(len(places)) if found.local is None else found.local[hidden]
        return HeldOut(
            cube.values[hidden], found.mean[hidden], np.sqrt(variance), places, local=local
        )

    def _predict(self, candidate: JointCandidate) -> Iterator[HeldOut]:
        if candidate not in self.shapes:
            like = next((one for one in reversed(self.shapes.values()) if one), {})
            self.shapes[candidate] = self.folds[0].shapes(candidate, like)
        for fold in self.folds:
            shapes = self.shapes[candidate]
            yield self._held(fold, fold.estimate(candidate, shapes, False, quick=True))

    def _loss(self, held: HeldOut) -> float:
        """Each quantity counts by the number of its hidden values, whatever its units."""
        errors, alone = held.truth - held.centre, self._errors_alone[: len(held.truth)]
        scored = ~np.isnan(alone)
        if not scored.any():
            return 1.0
        quantities = self._quantities[: len(errors)][scored]
        ours, theirs = (
            np.bincount(quantities, one[scored] ** 2)
            for one in (np.where(np.isnan(errors), alone, errors), alone)
        )
        ratios = np.divide(ours, theirs, out=np.ones_like(ours), where=theirs > 0)
        return math.sqrt(np.average(ratios, weights=np.bincount(quantities)))

    def _standardised(self, found: list[Estimate]) -> HeldOut:
        """The errors that have a variance, in units of their quantity's mean absolute error."""
        held = HeldOut.joined(list(map(self._held, self.folds, found)))
        known = (held.spread > 0) & ~np.isnan(held.centre)
        held, quantities = held.taken(known), self._quantities[known]
        errors = held.truth - held.centre
        totals, counts = np.bincount(quantities, abs(errors)), np.bincount(quantities)
        units: Array = totals[quantities] / counts[quantities] + 1e-100
        return dataclasses.replace(
            held, truth=errors / units, centre=np.zeros(len(errors)), spread=held.spread / units
        )

    def for_calibration(self, candidate: JointCandidate, local: bool) -> tuple[HeldOut, float]:
        """Its errors, with the share of inherited variance that suits them best.

        A residual's model already holds some of what is inherited. This ends the comparison, since
        it may add folds.
        """
        self.hide_more()
        shapes = self.shapes[candidate]
        found = [one.estimate(candidate, shapes, True, local, quick=True) for one in self.folds]
        rivals = {
            share: self._standardised([one.inheriting(share) for one in found]) for share in _SHARES
        }

        def loss(share: float) -> float:
            """Of Laplace's distribution at its best scale, which a few wild errors do not sway."""
            held = rivals[share]
            spread = held.spread * Treatment(local=0.85).widening(held.local)
            return float(np.log(np.mean(abs(held.truth) / spread) + 1e-300) + np.log(spread).mean())

        best = min(rivals, key=loss) if len(rivals[1.0].truth) else 1.0
        return rivals[best], best
