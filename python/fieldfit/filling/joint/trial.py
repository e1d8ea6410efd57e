"""The ways to borrow, tried on hidden values."""

import contextlib
import math

import numpy as np

from fieldfit._support.checks import Array
from fieldfit.errors import FieldfitError
from fieldfit.filling.joint.cube import Cube, Estimate
from fieldfit.filling.joint.hiding import ENOUGH_HIDDEN, folds_of
from fieldfit.filling.joint.ways import Borrower, Way
from fieldfit.models import Model
from fieldfit.models.treatment import Treatment
from fieldfit.prediction.validation import HeldOut

_SHARES = (1.0, 0.5, 0.25, 0.1)
_ENOUGH_TO_CALIBRATE = 6000  # hidden values; a tail needs more than a mean square does
_LOST = 1.2  # a way that errs this much more than the best in the first folds gets no more


class Trial:
    """Folds of hidden values, and each way's errors on them."""

    def __init__(self, cube: Cube, template: Model, kind: str, rng: np.random.Generator) -> None:
        self.cube = cube
        self._more = (Borrower(fold, template, kind) for fold in folds_of(cube, rng))
        self.folds: list[Borrower] = []
        self._hide(ENOUGH_HIDDEN)
        self.shapes: dict[Way, dict[int, Model]] = {}
        self.scores: dict[Way, float] = {}
        self._alone = self._at_hidden([cube.values - fold.alone.mean for fold in self.folds])
        self.scored, self._complete = ~np.isnan(self._alone), [self._alone]
        self._group = np.concatenate(
            [cube.groups[np.nonzero(fold.cube.wanted)[0]] for fold in self.folds]
        )[self.scored]

    def _hide(self, enough: int) -> None:
        while sum(one.cube.wanted.sum() for one in self.folds) < enough and (
            fold := next(self._more, None)
        ):
            self.folds.append(fold)

    def _at_hidden(self, arrays: list[Array]) -> Array:
        return np.concatenate(
            [one[fold.cube.wanted] for one, fold in zip(arrays, self.folds, strict=True)]
        )

    def _ratio(self, errors: Array) -> float:
        """Of the first few hidden values.

        Each quantity counts by their number, whatever its units.
        """
        alone, scored = self._alone[: len(errors)], self.scored[: len(errors)]
        errors, groups = np.where(np.isnan(errors), alone, errors), self._group[: scored.sum()]
        if not scored.any():
            return 1.0
        ours, theirs = (np.bincount(groups, one[scored] ** 2) for one in (errors, alone))
        ratios = np.divide(ours, theirs, out=np.ones_like(ours), where=theirs > 0)
        return math.sqrt(np.average(ratios, weights=np.bincount(groups)))

    def score(self, way: Way) -> float:
        """Its RMSE, as a share of that of each layer alone."""
        if way not in self.scores:
            self.scores[way], errors = math.inf, np.empty(0)
            with contextlib.suppress(FieldfitError, np.linalg.LinAlgError):
                like = next((one for one in reversed(self.shapes.values()) if one), {})
                shapes = self.shapes[way] = self.folds[0].shapes(way, like)
                for fold in self.folds:
                    mean = fold.estimate(way, shapes, False, quick=True).mean
                    errors = np.append(errors, (self.cube.values - mean)[fold.cube.wanted])
                    least = min(self._ratio(one[: len(errors)]) for one in self._complete)
                    if len(errors) >= ENOUGH_HIDDEN / 3 and self._ratio(errors) > _LOST * least:
                        break
                self._complete += [errors] * (len(errors) == len(self._alone))
                self.scores[way] = self._ratio(errors)
        return self.scores[way]

    def held_out(self, way: Way, local: bool) -> tuple[HeldOut, float]:
        """With the share of inherited variance that suits the errors best.

        A residual's model already holds some of what is inherited. This ends the comparison, since
        it may add folds.
        """
        self._hide(_ENOUGH_TO_CALIBRATE)
        found = [one.estimate(way, self.shapes[way], True, local, quick=True) for one in self.folds]
        rivals = {share: self._held([one.inheriting(share) for one in found]) for share in _SHARES}

        def loss(share: float) -> float:
            """Of Laplace's law at its best scale, which a few wild errors do not sway."""
            held = rivals[share]
            spread = held.spread * Treatment(local=0.85).widening(held.local)
            return float(
                np.log(np.mean(abs(held.truth - held.centre) / spread) + 1e-300)
                + np.log(spread).mean()
            )

        best = min(rivals, key=loss) if len(rivals[1.0].truth) else 1.0
        return rivals[best], best

    def _held(self, found: list[Estimate]) -> HeldOut:
        """Each quantity is in units of its own."""
        cube, ones = self.cube, np.ones(self.cube.values.shape)
        mean = self._at_hidden([one.mean for one in found])
        variance = self._at_hidden(
            [0 * ones if one.variance is None else one.variance for one in found]
        )
        factors = self._at_hidden([ones if one.local is None else one.local for one in found])
        truth = self._at_hidden([cube.values] * len(found))
        layers, sites = np.hstack([np.nonzero(fold.cube.wanted) for fold in self.folds])
        known = (variance > 0) & ~np.isnan(mean)
        groups, errors = cube.groups[layers[known]], (truth - mean)[known]
        units = np.bincount(groups, abs(errors))[groups] / np.bincount(groups)[groups] + 1e-100
        spread, places = np.sqrt(variance[known]) / units, cube.places()[sites[known]]
        return HeldOut(errors / units, 0 * errors, spread, places, local=factors[known])
