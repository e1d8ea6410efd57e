"""The choice among candidates by cross-validation, be they models of a field or ways to borrow."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np

from fieldfit import policy
from fieldfit._support.checks import Array, Indices
from fieldfit.errors import FieldfitError, InputError
from fieldfit.prediction.gains import Gain
from fieldfit.prediction.validation import HeldOut

Key = TypeVar("Key", bound=Hashable)


class Comparison(ABC, Generic[Key]):
    """Every candidate predicts the same hidden values, in as many folds as its contests need.

    Attributes
    ----------
    leader
        While `choose` runs, the best candidate so far.
    """

    fewest_folds = 1
    leader: Key

    def __init__(self) -> None:
        self._more: dict[Key, Iterator[HeldOut]] = {}
        self._parts: dict[Key, list[HeldOut]] = {}
        self._failures: dict[Key, str] = {}
        self._joined: dict[tuple[Key, int], HeldOut] = {}
        self._losses: dict[tuple[Key, int], Array] = {}
        self._blocks: dict[int, Indices] = {}

    @abstractmethod
    def predictions(self, candidate: Key) -> Iterable[HeldOut]:
        """Fit a candidate, and predict the hidden values fold by fold."""

    @abstractmethod
    def losses(self, held: HeldOut, folds: int) -> Array:
        """Score each prediction of the first so many folds. Lower is better."""

    def close(self) -> None:
        """Drop the unfinished folds. They refer to this, which would keep it and all its data."""
        self._more.clear()

    @property
    def candidates(self) -> list[Key]:
        """The candidates that were tried."""
        return list(self._parts)

    def folds_of(self, candidate: Key) -> int:
        return len(self._parts.get(candidate, ()))

    def held_out(self, candidate: Key, folds: int | None = None) -> HeldOut | str:
        """Give its predictions in the first so many folds or in all, or say why it has none."""
        parts = self._parts.setdefault(candidate, [])
        try:
            if candidate not in self._failures:
                if candidate not in self._more:
                    self._more[candidate] = iter(self.predictions(candidate))
                count = None if folds is None else max(0, folds - len(parts))
                parts += itertools.islice(self._more[candidate], count)
        except (FieldfitError, np.linalg.LinAlgError) as error:
            self._failures[candidate] = str(error)
        if candidate in self._failures or not any(len(part.truth) for part in parts[:folds]):
            return self._failures.get(candidate, "no value could be hidden")
        if (key := (candidate, len(parts[:folds]))) not in self._joined:
            self._joined[key] = HeldOut.joined(parts[:folds])
        return self._joined[key]

    def losses_of(self, candidate: Key, held: HeldOut, folds: int) -> Array:
        """Give the `losses` of what `held_out` gave, which each contest asks for again."""
        if (key := (candidate, len(held.truth))) not in self._losses:
            self._losses[key] = self.losses(held, folds)
        return self._losses[key]

    def blocks_of(self, held: HeldOut) -> Indices:
        """Give its blocks, which are every candidate's."""
        if len(held.truth) not in self._blocks:
            self._blocks[len(held.truth)] = held.blocks()
        return self._blocks[len(held.truth)]

    def each_fold(self, candidate: Key) -> Iterator[HeldOut]:
        """Yield its predictions fold by fold, as far as they are asked for."""
        for count in itertools.count(1):
            if isinstance(failure := self.held_out(candidate, count), str):
                raise InputError(failure)
            if self.folds_of(candidate) < count:
                return
            yield self._parts[candidate][count - 1]

    def gain(
        self,
        rival: Key,
        best: Key,
        needed: float = -math.inf,
        errors: float = policy.CLEAR_ERRORS,
        least: int = 1,
    ) -> Gain:
        """Compare two. Folds are added until the gain is so many standard `errors` from zero, or
        clearly negligible, or clearly below the `needed`. A clear win takes the `least` folds.
        """
        folds = max(self.fewest_folds, min(self.folds_of(rival), self.folds_of(best)))
        while True:
            theirs, ours = self.held_out(best, folds), self.held_out(rival, folds)
            if isinstance(ours, str) or isinstance(theirs, str):
                return Gain(-math.inf if isinstance(ours, str) else 1.0)
            losses = self.losses_of(rival, ours, folds), self.losses_of(best, theirs, folds)
            gain = Gain.of(*losses, self.blocks_of(theirs))
            is_small = abs(gain.share) + gain.margin < policy.NEGLIGIBLE_GAIN
            is_clear = abs(gain.share) > errors * gain.error
            is_clear &= gain.share < 0 or folds >= least
            is_settled = is_clear or is_small or gain.share + gain.margin < needed
            is_enough = is_settled and len(ours.truth) >= policy.FEWEST_TO_SETTLE
            if is_enough or self.folds_of(rival) < folds:
                return gain
            folds += 1

    def wins(self, rival: Key, doubt: float) -> bool:
        """Tell whether a rival gains more over the leader than `doubt` standard errors."""
        gain = self.gain(rival, self.leader)
        return gain.share > doubt * gain.error

    def choose(self, incumbent: Key, rivals: Iterable[Key], doubt: float = 0.0) -> Key:
        """Let each rival in turn take the lead if it wins. A generator may look at the `leader`."""
        self.leader = incumbent
        for rival in rivals:
            if self.wins(rival, doubt):
                self.leader = rival
        return self.leader
