"""Layers of one quantity that share a timestamp, such as the tiles of one overpass."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Array, Indices
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.estimate import Estimate

_ALIKE = 0.1  # their mean squared difference, as a share of their variance


def _pairs(cube: Cube) -> tuple[Indices, Array]:
    """For each layer, the first that shows the same scene; and how much it differs from that."""
    firsts, differences = np.arange(len(cube)), np.full(len(cube), np.nan)
    for series in cube.series().values() if cube.times is not None else ():
        assert cube.times is not None
        for before, layer in zip(series[:-1].tolist(), series[1:].tolist(), strict=True):
            if cube.times[before] != cube.times[layer]:
                continue
            own, other = cube.values[layer], cube.values[firsts == firsts[before]]
            squares = ((own - other) ** 2)[~np.isnan(own - other)]
            if not len(squares) or squares.mean() <= _ALIKE * np.nanvar(own):
                firsts[layer] = firsts[before]
                twins = firsts == firsts[layer]
                differences[twins] = np.fmax.reduce(
                    [*differences[twins], squares.mean() if len(squares) else np.nan]
                )
    return firsts, differences


def _apart(cube: Cube) -> Array | None:
    """Scenes that differ were not really taken at once, so they get times a little apart."""
    if cube.times is None:
        return None
    times, steps = cube.times.copy(), np.diff(np.unique(cube.times))
    for series in cube.series().values():
        own = cube.times[series]
        ranks = np.arange(len(own)) - np.searchsorted(own, own)
        times[series] += ranks / (ranks.max() + 1) * (steps.min() if len(steps) else 1) / 2
    return times


@dataclass(frozen=True, eq=False)
class Twins:
    given: Cube
    cube: Cube
    """With one layer for each scene."""
    places: Indices
    """In that, of each given layer."""
    differences: Array

    @classmethod
    def of(cls, given: Cube) -> "Twins":
        firsts, differences = given.parameters.get("twins", lambda: _pairs(given))
        kept, places = np.unique(firsts, return_inverse=True)
        cube = given
        if len(kept) < len(given):
            joins = 1.0 * (places == np.arange(len(kept))[:, None])
            counts = joins @ given.observed

            def mean(array: Array) -> Array:
                sums = joins @ np.where(given.observed, array, 0)
                return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)

            cube = dataclasses.replace(
                given.taken(kept),
                values=mean(given.values),
                noise=None if given.noise is None else mean(given.noise),
                wanted=(joins @ given.wanted > 0) & (counts == 0),
                thin=joins @ ~given.thin == 0,
                scant=joins @ ~given.scant == 0,
                holed=None if given.holed is None else joins @ given.holed > 0,
            )
        return cls(given, dataclasses.replace(cube, times=_apart(cube)), places, differences)

    def _draw(self, found: Estimate, count: int, rng: np.random.Generator) -> Array:
        assert found.errors
        errors, lent = found.errors(count, rng)[:, self.places], self.cube.observed[self.places]
        errors[:, lent] = rng.standard_normal((count, np.count_nonzero(lent)))
        return errors

    def parted(self, found: Estimate) -> Estimate:
        """For the given layers. Where its twin was observed, a layer errs as the two differ."""
        if len(self.cube) == len(self.given):
            return found
        places, given, variance = self.places, self.given, None
        lent = self.cube.observed[places] & ~given.observed & ~np.isnan(self.differences[:, None])
        if found.variance is not None:
            variance = np.where(lent, self.differences[:, None], found.variance[places])
        return Estimate(
            np.where(given.observed, given.values, found.mean[places]),
            variance,
            {k: found.models[one] for k, one in enumerate(places.tolist()) if one in found.models},
            found.errors and functools.partial(self._draw, found),
            None if found.local is None else found.local[places],
        )
