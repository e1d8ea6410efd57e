"""The methods for a stack, tried on the same hidden values."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from fieldfit import policy
from fieldfit._support.checks import Array, Mask
from fieldfit.prediction.gains import Gain
from fieldfit.prediction.validation import HeldOut
from fieldfit.predictors import Layers, Posterior, TwoWay, Way
from fieldfit.predictors.in_time import resolved_period
from fieldfit.selection.reach import sampled_distances, share_beyond, share_out_of_phase
from fieldfit.selection.stack_folds import run_length
from fieldfit.selection.validation import Comparison

_MOST_FOLDS = 8


class StackComparison(Comparison[Way]):
    """Errors are in units of those of the `reference`, for each quantity, whatever its own units.

    The folds hide values under gaps, or else `by_date`.
    """

    def __init__(
        self, data: Layers, folds: Iterator[Layers], reference: Way, by_date: bool
    ) -> None:
        super().__init__()
        self.data, self.reference, self.by_date = data, reference, by_date
        self._waiting = enumerate(itertools.islice(folds, _MOST_FOLDS))
        self._own: dict[Way, list[float]] = {}
        self._folds: list[tuple[Layers, Array]] = []

    def _add_fold(self, number: int, fold: Layers) -> None:
        """Keep a fold with its hidden cells. Of a long record, each takes another run of dates."""
        start, length = 0, run_length(self.data.observed)
        if (spare := len(fold) - length) >= length:
            start = round(spare * ((0.5 + 0.382 * number) % 1))
            fold = fold.taken(run := start + np.arange(length)).replace(record=(fold, run))
        if fold.wanted.any():
            self._folds.append(
                (fold.lending(), np.argwhere(fold.wanted).T + np.array([[start], [0]]))
            )

    def folds(self, enough: float = policy.MOST_HIDDEN) -> Iterator[tuple[Layers, Array]]:
        """Yield folds until so many values are hidden. Whole dates differ, so they need all."""
        count = 0
        for number in itertools.count():
            while number == len(self._folds):
                if (more := next(self._waiting, None)) is None:
                    return
                self._add_fold(*more)
            yield self._folds[number]
            count += self._folds[number][1].shape[1]
            if count >= enough and not self.by_date:
                return

    def _held(self, fold: Layers, hidden: Array, posterior: Posterior) -> HeldOut:
        """Set a fold's predictions beside the truth, which has its known noise too."""
        data, (layers, sites) = self.data, hidden
        cells = layers - (fold.record[1][0] if fold.record else 0), sites
        variance = np.zeros(len(sites)) if posterior.variance is None else posterior.variance[cells]
        if data.noise is not None:
            variance = variance + np.where(variance > 0, data.noise[layers, sites], 0)
        places = 1.0 * layers[:, None]
        if not self.by_date:  # otherwise all of a date's values err together
            coords = data.places()
            places = np.hstack([coords[sites], places * np.ptp(coords, axis=0).max() / len(fold)])
        return HeldOut(
            truth=data.values[layers, sites],
            centre=posterior.mean[cells],
            spread=np.sqrt(variance),
            places=places,
            local=np.ones(len(sites)) if posterior.local is None else posterior.local[cells],
            quantity=data.quantities[layers],
        )

    def predictions(self, candidate: Way) -> Iterator[HeldOut]:
        """Where a candidate has no prediction, the reference's counts, or the last spare's."""
        for fold, hidden in self.folds():
            held, usual = (self._of(way, fold, hidden) for way in (candidate, self.reference))
            self._own.setdefault(candidate, []).append(1 - np.isnan(held.centre).mean())
            centre, spare = usual.centre, TwoWay(self.reference.template)
            if np.isnan(centre).any() and spare.applies_to(self.data):
                centre = np.where(np.isnan(centre), self._of(spare, fold, hidden).centre, centre)
            is_known, centre = (
                ~np.isnan(centre),
                np.where(np.isnan(held.centre), centre, held.centre),
            )
            yield dataclasses.replace(held, centre=centre).taken(is_known)

    def was_tested(self, way: Way) -> bool:
        """Tell whether it predicted most of the hidden values itself, and so earned its score."""
        return self.score(way) < math.inf and np.mean(self._own[way]).item() > 0.5

    def _of(self, way: Way, fold: Layers, hidden: Array) -> HeldOut:
        return self._held(fold, hidden, way.fit(fold).predict(fold))

    def untested(self, best: Way, real: Layers) -> float:
        """Give the share of the gaps that lie beyond the hidden values, for that method."""
        is_in_time = real.times is not None and (self.by_date or best.is_plain)

        def distances(data: Layers, wanted: Mask) -> Array:
            if not is_in_time:
                return sampled_distances(data.places(), data.observed, wanted)
            assert data.times is not None
            seen = data.observed & ~(data.thin[:, None] & self.by_date)
            if self.by_date:  # the full dates are filled first
                seen, wanted = (np.asarray(k.any(axis=1, keepdims=True)) for k in (seen, wanted))
            return sampled_distances(data.times[:, None], seen.T, wanted.T)

        def asked(data: Layers) -> Mask:
            return np.asarray(data.wanted & (data.thin == self.by_date)[:, None])

        folds = [fold.record[0] if fold.record else fold for fold, _ in self._folds[:3]]
        hidden = np.concatenate([distances(k, asked(k) & self.data.observed) for k in folds])
        share = share_beyond(distances(real, asked(real)), hidden)
        if self.by_date and real.times is not None:
            period = resolved_period(real.times, real.periods)
            known, wanted = (real.times[k.any(axis=1)] for k in (real.observed, asked(real)))
            share = max(share, share_out_of_phase(known, wanted, [period] if period else []))
        return share

    def _errors(self, held: HeldOut | str, folds: int) -> Array:
        """Give the errors, each divided by the reference's RMSE in its quantity."""
        usual = self.held_out(self.reference, folds)
        assert isinstance(held, HeldOut) and isinstance(usual, HeldOut)
        quantities = usual.quantity
        assert quantities is not None
        squares = np.bincount(quantities, (usual.truth - usual.centre) ** 2)
        units = squares[quantities] / np.bincount(quantities)[quantities] + 1e-200
        return np.asarray((held.truth - held.centre) / np.sqrt(units))

    def losses(self, held: HeldOut, folds: int) -> Array:
        return self._errors(held, folds) ** 2

    @property
    def count(self) -> int:
        """The number of values that have been hidden so far."""
        held = self.held_out(self.reference, max([1, *map(self.folds_of, self.candidates)]))
        return 0 if isinstance(held, str) else len(held.truth)

    def score(self, candidate: Way) -> float:
        """Give its RMSE as a share of the reference's, or infinity if it could not be fitted."""
        held = self.held_out(candidate, folds := max(1, self.folds_of(candidate)))
        if isinstance(held, str):
            return math.inf
        return math.sqrt(self.losses_of(candidate, held, folds).mean())

    def averaged(self, best: Way, rivals: Sequence[Way]) -> tuple[dict[Way, float], float]:
        """Weigh the best with any that err about as much but elsewhere, and score that average."""
        least = 1 - policy.CLOSE_RATIO**2
        close = [
            rival for rival in rivals if rival != best and self.gain(rival, best).share > least
        ]
        folds = max(map(self.folds_of, close), default=0)
        close = [rival for rival in close if not isinstance(self.held_out(rival, folds), str)]
        if not close or isinstance(held := self.held_out(best, folds), str):
            return {best: 1.0}, self.score(best)
        others = {rival: self._errors(self.held_out(rival, folds), folds) for rival in close}
        weights, errors, blocks = {best: 1.0}, self._errors(held, folds), self.blocks_of(held)
        before = max(float(errors @ errors), 1e-300)

        def mixture(rival: Way) -> tuple[float, Gain]:
            """Find the rival's best share, up to a half, and what that gains."""
            step = others[rival] - errors
            share = round(float(np.clip(-errors @ step / (step @ step + 1e-300), 0, 0.5)), 2)
            return share, Gain.of((errors + share * step) ** 2, errors**2, blocks)

        while others:
            share, gain = mixture(rival := max(others, key=lambda k: mixture(k)[1].share))
            needed = policy.AVERAGING_GAIN / 2
            if self.gain(rival, best).is_clear:
                needed = max(policy.AVERAGING_GAIN, gain.error)
            if gain.share <= needed:
                break
            weights = {k: weight * (1 - share) for k, weight in weights.items()} | {rival: share}
            errors = errors + share * (others.pop(rival) - errors)
        return weights, self.score(best) * math.sqrt(float(errors @ errors) / before)

    def standardised(self, method: Way, local: bool) -> HeldOut:
        """Give the errors that have a variance, over their quantity's mean absolute error."""
        held = HeldOut.joined(
            [
                self._held(fold, hidden, method.fit(fold).predict(fold, True, local))
                for fold, hidden in self.folds(policy.ENOUGH_TO_CALIBRATE)
            ]
        )
        held = held.taken((held.spread > 0) & ~np.isnan(held.centre))
        errors, quantities = held.truth - held.centre, held.quantity
        assert quantities is not None
        totals, counts = np.bincount(quantities, abs(errors)), np.bincount(quantities)
        units: Array = totals[quantities] / counts[quantities] + 1e-100
        return dataclasses.replace(
            held, truth=errors / units, centre=np.zeros(len(errors)), spread=held.spread / units
        )
