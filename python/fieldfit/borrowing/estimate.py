"""What a way to borrow gives."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.models import Model

Draw: TypeAlias = Callable[[int, np.random.Generator], Array]


def _either(first: Draw, second: Draw, where: Mask, count: int, rng: np.random.Generator) -> Array:
    """Both get the same random numbers, so a way that builds on the other continues its draws."""
    seed = rng.integers(2**63)
    own, other = (one(count, np.random.default_rng(seed)) for one in (first, second))
    return np.where(where, other, own)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Of a cube's layers over its support. A layer that could not be filled has only its data."""

    mean: Array
    variance: Array | None
    """Of a new observation, without any known noise."""
    models: dict[int, Model]
    """Of what was kriged, for each layer that was."""
    errors: Draw | None = None
    """Draws of the truth less `mean`, in units of their standard deviations."""
    local: Array | None = None
    """The local variance, as a multiple of `variance`."""
    inherited: Array | None = None
    """The part of `variance` that comes from other layers' fills."""

    def inheriting(self, share: float) -> "Estimate":
        """With the variance that comes from other layers' fills counted only by this share."""
        if self.variance is None or self.inherited is None or share == 1:
            return self
        variance = self.inherited * (share - 1)
        variance += self.variance
        return dataclasses.replace(self, variance=variance, inherited=None)

    def joined(self, other: "Estimate", where: Mask) -> "Estimate":
        """With the other's results there."""

        def merged(name: str, usual: float) -> Array | None:
            own, theirs = getattr(self, name), getattr(other, name)
            if own is None and theirs is None:
                return None
            return np.where(where, *(usual if one is None else one for one in (theirs, own)))

        taken = {
            k: one
            for k, one in other.models.items()
            if where[k].all() or (where[k].any() and k not in self.models)
        }
        errors = self.errors or other.errors
        if self.errors and other.errors and self.errors is not other.errors:
            errors = functools.partial(_either, self.errors, other.errors, where)
        variance = None if other.variance is None else merged("variance", 0)
        mean, models = np.where(where, other.mean, self.mean), self.models | taken
        return Estimate(mean, variance, models, errors, merged("local", 1), merged("inherited", 0))

    def taken(self, layers: Indices) -> "Estimate":
        """For validation, which draws no errors."""
        variance = None if self.variance is None else self.variance[layers]
        models = {
            k: self.models[one] for k, one in enumerate(layers.tolist()) if one in self.models
        }
        return Estimate(self.mean[layers], variance, models)
