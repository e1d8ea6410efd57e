"""Cross-validation of candidates, whether they are models of a field or ways to borrow."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit.errors import FieldfitError
from fieldfit.prediction.validation import HeldOut

Choice = TypeVar("Choice", bound=Hashable)
_FEWEST = 500  # hidden values, before a comparison may end
_CLEAR = 2.5  # standard errors; more than the usual two, since each fold is another look
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Gain:
    """The share by which one candidate lowers another's loss, with its standard error."""

    share: float
    error: float = 0.0

    @classmethod
    def of(cls, losses: Array, others: Array, blocks: Indices) -> "Gain":
        """Near values err alike, so the differences are summed in blocks."""
        own, other = (np.bincount(blocks, one) for one in (losses, others))
        total, count = max(float(other.sum()), 1e-300), len(own)
        share = 1 - float(own.sum()) / total if own.any() or other.any() else 0.0
        scatter = float(((own - (1 - share) * other) ** 2).sum()) * count / max(count - 1, 1)
        return cls(share, math.sqrt(scatter) / total)

    @property
    def is_clear(self) -> bool:
        return abs(self.share) > _CLEAR * self.error

    @property
    def is_settled(self) -> bool:
        return self.is_clear or abs(self.share) + _CLEAR * self.error < _NEGLIGIBLE


class CrossValidation(Generic[Choice]):
    """Every candidate predicts the same hidden values, in as many folds as its comparisons need.

    Parameters
    ----------
    predict
        A candidate's predictions, fold by fold.
    losses
        Of each prediction. Lower is better.
    units
        By which to divide the losses of the first so many folds.
    fewest_folds
        In a comparison.
    """

    def __init__(
        self,
        predict: Callable[[Choice], Iterable[HeldOut]],
        losses: Callable[[HeldOut], Array],
        units: Callable[[int], Array | float] = lambda _: 1.0,
        fewest_folds: int = 1,
    ) -> None:
        self._predict, self._losses, self._units = predict, losses, units
        self._fewest_folds = fewest_folds
        self._more: dict[Choice, Iterator[HeldOut]] = {}
        self._parts: dict[Choice, list[HeldOut]] = {}
        self._failures: dict[Choice, str] = {}

    @property
    def candidates(self) -> list[Choice]:
        """Those that were tried."""
        return list(self._parts)

    @property
    def depth(self) -> int:
        """The most folds that any candidate has had, and at least one."""
        return max([1, *map(len, self._parts.values())])

    def folds_of(self, candidate: Choice) -> int:
        return len(self._parts.get(candidate, ()))

    def held_out(self, candidate: Choice, folds: int | None = None) -> HeldOut | str:
        """Its predictions in the first so many folds or in all, or why it could not be fitted."""
        parts = self._parts.setdefault(candidate, [])
        try:
            if candidate not in self._failures:
                if candidate not in self._more:
                    self._more[candidate] = iter(self._predict(candidate))
                count = None if folds is None else max(0, folds - len(parts))
                parts += itertools.islice(self._more[candidate], count)
        except (FieldfitError, np.linalg.LinAlgError) as error:
            self._failures[candidate] = str(error)
        if candidate in self._failures or not any(len(one.truth) for one in parts[:folds]):
            return self._failures.get(candidate, "no value could be hidden")
        return HeldOut.joined(parts[:folds])

    def score(self, candidate: Choice) -> float:
        """Its mean loss in the folds that it has had; infinite if it could not be fitted."""
        held = self.held_out(candidate, folds := max(1, self.folds_of(candidate)))
        if isinstance(held, str):
            return math.inf
        return float(np.mean(self._losses(held) / self._units(folds)))

    def gain(self, rival: Choice, best: Choice, needed: float = -math.inf) -> Gain:
        """By paired differences. Folds are added until it is settled or clearly less than is
        `needed`, or there are no more.
        """
        folds = max(self._fewest_folds, min(self.folds_of(rival), self.folds_of(best)))
        while True:
            other, own = self.held_out(best, folds), self.held_out(rival, folds)
            if isinstance(own, str) or isinstance(other, str):
                return Gain(-math.inf if isinstance(own, str) else 1.0)
            units = self._units(folds)
            found = Gain.of(self._losses(own) / units, self._losses(other) / units, other.blocks())
            is_settled = found.is_settled or found.share + _CLEAR * found.error < needed
            if self.folds_of(rival) < folds or (is_settled and len(own.truth) >= _FEWEST):
                return found
            folds += 1

    def challenged(self, best: Choice, rivals: Iterable[Choice], doubt: float = 0.0) -> Choice:
        """Each rival in turn takes the lead if it gains more than `doubt` standard errors."""
        for rival in rivals:
            found = self.gain(rival, best)
            best = rival if found.share > doubt * found.error else best
        return best
