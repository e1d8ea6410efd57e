"""Cross-validation of candidates, whether they are models of a field or ways to borrow."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Generic, TypeVar

import numpy as np

from fieldfit.errors import FieldfitError
from fieldfit.prediction.validation import HeldOut

Choice = TypeVar("Choice", bound=Hashable)
_FEWEST_TO_GIVE_UP = 500  # hidden values


class CrossValidation(Generic[Choice]):
    """Every candidate predicts the same hidden values, once.

    Parameters
    ----------
    predict
        A candidate's predictions, fold by fold.
    loss
        Of the predictions in the first few folds, or in all. Lower is better.
    hopeless
        A candidate whose loss so far is this many times the best one's gets no more folds.
    """

    def __init__(
        self,
        predict: Callable[[Choice], Iterable[HeldOut]],
        loss: Callable[[HeldOut], float],
        hopeless: float = math.inf,
    ) -> None:
        self._predict, self._loss, self._hopeless = predict, loss, hopeless
        self._complete: list[HeldOut] = []
        self._results: dict[Choice, HeldOut | str] = {}
        self.scores: dict[Choice, float] = {}

    def _is_hopeless(self, held: HeldOut) -> bool:
        count = len(held.truth)
        if self._hopeless == math.inf or count < _FEWEST_TO_GIVE_UP or not self._complete:
            return False
        least = min(self._loss(other.taken(slice(count))) for other in self._complete)
        return self._loss(held) > self._hopeless * least

    def _predicted(self, candidate: Choice) -> HeldOut:
        parts = []
        for part in self._predict(candidate):
            parts.append(part)
            if self._is_hopeless(held := HeldOut.joined(parts)):
                return held
        self._complete.append(held)
        return held

    def held_out(self, candidate: Choice) -> HeldOut | str:
        """Its predictions, or why it could not be fitted."""
        if candidate not in self._results:
            try:
                self._results[candidate] = self._predicted(candidate)
            except (FieldfitError, np.linalg.LinAlgError) as error:
                self._results[candidate] = str(error)
        return self._results[candidate]

    def score(self, candidate: Choice) -> float:
        """Its loss, which is infinite if it could not be fitted."""
        if candidate not in self.scores:
            held = self.held_out(candidate)
            self.scores[candidate] = math.inf if isinstance(held, str) else self._loss(held)
        return self.scores[candidate]


def challenged(
    score: Callable[[Choice], float], best: Choice, rivals: Iterable[Choice], margin: float
) -> Choice:
    """The best of the rivals that lower its score by this share, or else `best` itself."""
    to_beat = score(best) * (1 - margin)
    return min((rival for rival in rivals if score(rival) < to_beat), key=score, default=best)
