"""The ways in which layers can borrow, each from a cube to its estimate."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fieldfit._support.caching import cached_property
from fieldfit._support.checks import Array, Indices, Mask
from fieldfit._support.executors import side_by_side
from fieldfit.borrowing import seasons, spacetime
from fieldfit.borrowing.alone import SeparateFills
from fieldfit.borrowing.between import between_dates
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.estimate import Estimate
from fieldfit.borrowing.regression import Regressions
from fieldfit.borrowing.stations import stations_estimate
from fieldfit.borrowing.uncertainty import regression_estimate
from fieldfit.models import Model

ALONE = "each layer alone"
REGRESSION = "regression on the other layers"
SPACETIME = "one field in space and time"
LEVELS = "one field in space and time, about each layer's level"
IN_TURN = "regression on distant layers, then space and time"
SEASONS = "each site's level and seasons, then space and time"
STATIONS = "the covariance between the sites' records"
BETWEEN = "from its neighbours in time"
_NEAR_IN_TIME = 3  # layers, whose passing patterns the regression leaves to the field


@dataclass(frozen=True)
class JointCandidate:
    name: str
    template: Model
    """Of what is kriged: the layers, their residuals, or the field in space and time."""
    source: "JointCandidate | None" = None
    """For a date that is filled from its neighbours in time, how those are filled."""

    @property
    def is_in_time(self) -> bool:
        return self.name in (SPACETIME, LEVELS, IN_TURN, SEASONS)

    @property
    def fills_empty_dates(self) -> bool:
        return self.name in (SPACETIME, BETWEEN)

    def __str__(self) -> str:
        if self.name in (STATIONS, BETWEEN):
            return self.name
        words = [self.name]
        if self.template.moves:
            words.append("moving")
        if "nu" not in self.template.free:
            words.append(f"nu {self.template.smoothness:g}")
        if "ratio" in self.template.free:
            words.append("anisotropic")
        return ", ".join(words)


Shapes: TypeAlias = dict[JointCandidate, dict[int, Model]]
"""Of each candidate, its model in space and time for each quantity."""


def residual_template(template: Model) -> Model:
    """A variance that was given is the layers' own. What other layers leave of them is smaller."""
    if template.variance is None:
        return template
    return template.replace(variance=None, nugget=None if template.nugget else template.nugget)


class JointKriging:
    """One cube, with the work that the candidates share. `template` is of each layer alone.

    If the cube is a run of a longer `record`, that comes with the run's places in it.
    """

    def __init__(
        self, cube: Cube, template: Model, record: tuple[Cube, Indices] | None = None
    ) -> None:
        self.wanted, self.template, self._record = cube.wanted, template, record
        self.cube = cube.lending()
        self._bases: dict[str, Array] = {}
        self._estimates: dict[JointCandidate, Estimate] = {}
        self._depths: dict[JointCandidate, int] = {}  # 1 with variances, and 2 with local ones too
        self._regressions: dict[JointCandidate, Regressions] = {}

    @cached_property
    def alone(self) -> SeparateFills:
        return SeparateFills(self.cube, self.template)

    def forget(self) -> None:
        """Free all but what the draws of errors need."""
        self._bases, self._estimates, self._regressions = {}, {}, {}
        if "alone" in vars(self):
            self.alone.forget()

    def _distant(self, layer: int) -> Mask:
        times, quantities = self.cube.times, self.cube.quantities
        assert times is not None
        ranks = np.unique(times, return_inverse=True)[1]
        is_far = abs(ranks - ranks[layer]) > _NEAR_IN_TIME
        return np.asarray(is_far | (quantities != quantities[layer]))

    def _patterns(self, name: str) -> Array:
        base, alone = np.full(self.cube.values.shape, np.nan), self.alone
        regressions = Regressions(alone, residual_template(self.template), self._distant)
        if name == IN_TURN:  # with no regression, a layer's pattern is only its trend
            regressions.sweep(list(alone.krigings))
        for layer in alone.krigings:
            base[layer] = regressions.pattern(name, layer)
        return base

    def _base(self, name: str) -> Array | None:
        """What a candidate takes out before the field in space and time."""
        if name != SPACETIME and name not in self._bases:
            is_own = name == SEASONS
            self._bases[name] = seasons.climatology(self.alone) if is_own else self._patterns(name)
        return self._bases.get(name)

    def shapes(self, candidate: JointCandidate, like: dict[int, Model]) -> dict[int, Model]:
        """By quantity, the models in space and time, of a candidate that has any."""
        if not candidate.is_in_time:
            return {}
        base, template = self._base(candidate.name), candidate.template
        series, found = self.cube.series(), dict[int, Model]()

        def shape(quantity: int) -> Model:
            start = like.get(quantity) or found.get(first)
            return spacetime.fit_shape(self.cube, series[quantity], base, template, start)

        first, *rest = series
        found[first] = shape(first)
        return found | dict(zip(rest, side_by_side(shape, rest), strict=True))

    def _in_time(
        self, way: JointCandidate, shapes: Shapes, variance: bool, local: bool
    ) -> Estimate:
        own, before = shapes.get(way, {}), self._estimates.get(way)
        if set(self.cube.quantities.tolist()) - set(own):
            own = self.cube.parameters.get((way, "shapes"), lambda: self.shapes(way, {}))
        base, known = self._base(way.name), before.mean if before else None
        found = spacetime.spacetime_estimate(
            self.cube, str(way), base, way.template, own, variance, local, known
        )
        return (
            seasons.with_unseen_sites(self.alone, found)
            if way.name in (SEASONS, IN_TURN)
            else found
        )

    def _of_stations(self) -> Estimate:
        if self._record is None:
            return stations_estimate(self.cube, self.template)
        return stations_estimate(self._record[0], self.template).taken(self._record[1])

    def _estimate(
        self, way: JointCandidate, shapes: Shapes, variance: bool, local: bool, quick: bool
    ) -> Estimate:
        if way.source:
            source = self.estimate(way.source, shapes, variance, False, quick)
            return between_dates(self.cube, source, self.template, local)
        if way.is_in_time:
            return self._in_time(way, shapes, variance, local)
        if way.name == STATIONS:
            return self._of_stations()
        if way not in self._regressions:
            self._regressions[way] = Regressions(self.alone, way.template)
            if way.name == REGRESSION:
                self._regressions[way].run(quick)
        return regression_estimate(
            self._regressions[way], variance, np.asarray(self.wanted.any(axis=1)) & local
        )

    def estimate(
        self,
        way: JointCandidate,
        shapes: Shapes,
        variance: bool,
        local: bool = False,
        quick: bool = False,
    ) -> Estimate:
        """`quick` is for a ranking. What a way leaves out of a layer with data is filled alone."""
        found, depth = self._estimates.get(way), variance + (variance and local)
        if found is None or depth > self._depths[way]:
            found = self._estimate(way, shapes, variance, local, quick)
            self._depths[way] = depth
            left = np.isnan(found.mean) & self.cube.wanted & ~self.cube.scant[:, None]
            if way.name not in (ALONE, REGRESSION, BETWEEN) and left.any():
                alone = JointCandidate(ALONE, self.template)
                found = found.joined(self.estimate(alone, shapes, variance, local), left)
            self._estimates[way] = found
        return found

    def averaged(
        self,
        weights: Mapping[JointCandidate, float],
        shapes: Shapes,
        variance: bool,
        local: bool = False,
        quick: bool = False,
        spare: JointCandidate | None = None,
    ) -> Estimate:
        """The first way gives the errors, which validation then scales to the average's.

        The `spare` way fills the dates that are too empty for it.
        """
        first, *others = weights
        found = self.estimate(first, shapes, variance, local, quick)
        if spare and not first.fills_empty_dates:
            left = ~np.isin(np.arange(len(self.cube)), list(found.models))
            found = found.joined(
                self.estimate(spare, shapes, variance, local, quick), left[:, None]
            )
        mean = found.mean.copy() if others else found.mean
        for way in others:
            own = self.estimate(way, shapes, False, quick=quick).mean
            mean += weights[way] * np.nan_to_num(own - found.mean)
        return dataclasses.replace(found, mean=mean)
