"""The ways in which layers can borrow, each from a cube to its estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldfit._support.checks import Array, Mask
from fieldfit.filling.joint import spacetime
from fieldfit.filling.joint.alone import FEWEST, Alone
from fieldfit.filling.joint.cube import Cube, Estimate
from fieldfit.filling.joint.regression import Regressions
from fieldfit.filling.joint.sheet import Sheet
from fieldfit.filling.joint.uncertainty import regression_estimate
from fieldfit.fitting.result import Fit
from fieldfit.models import Model

ALONE = "each layer alone"
REGRESSION = "regression on the other layers"
SPACETIME = "one field in space and time"
LEVELS = "one field in space and time, about each layer's level"
IN_TURN = "regression on distant layers, then space and time"
_NEAR_IN_TIME = 3  # layers, whose passing patterns the regression leaves to the field


@dataclass(frozen=True)
class Way:
    name: str
    template: Model
    """Of what is kriged: the layers, their residuals, or the field in space and time."""

    def __str__(self) -> str:
        free = self.template.free
        smoothness = "" if "nu" in free else f", nu {self.template.smoothness:g}"
        return f"{self.name}{smoothness}{', anisotropic' * ('ratio' in free)}"


class Borrower:
    """One cube, with what the ways share."""

    def __init__(self, cube: Cube, template: Model, kind: str) -> None:
        self.cube, self.template, self.kind = cube, template, kind
        self._bases: dict[str, Array] = {}
        self._means: dict[Way, Array] = {}
        self._regressions: dict[Way, Regressions] = {}

    @cached_property
    def alone(self) -> Alone:
        return Alone(self.cube, self.template, self.kind)

    def _distant(self, layer: int) -> Mask:
        cube = self.cube
        assert cube.times is not None
        ranks = np.unique(cube.times, return_inverse=True)[1]
        return np.asarray(
            (abs(ranks - ranks[layer]) > _NEAR_IN_TIME) | (cube.groups != cube.groups[layer])
        )

    def _base(self, name: str) -> Array:
        """What a way takes out before the field in space and time."""
        cube = self.cube
        if name == SPACETIME:
            return np.broadcast_to(0.0, cube.values.shape)
        base, alone = np.full(cube.values.shape, np.nan), self.alone
        if name == IN_TURN:
            regressions = Regressions(alone, self.template, self._distant)
            regressions.sweep(list(alone.sheets))
        for layer, sheet in alone.sheets.items():
            if name == IN_TURN:
                base[layer] = regressions.pattern(layer)
            else:
                base[layer] = sheet.trend_of(alone.mean[layer])
        return base

    def base(self, name: str) -> Array:
        if name not in self._bases:
            self._bases[name] = self._base(name)
        return self._bases[name]

    def shapes(self, way: Way, like: dict[int, Model]) -> dict[int, Model]:
        """By group, the models in space and time, of a way that has any."""
        if way.name in (ALONE, REGRESSION):
            return {}
        cube, base = self.cube, self.base(way.name)
        groups = {int(cube.groups[layers[0]]): layers for layers in cube.series()}
        return {
            group: spacetime.fit_shape(cube, layers, base, way.template, like.get(group))
            for group, layers in groups.items()
        }

    def fit_of(self, layer: int, way: Way, kriged: Model) -> Fit | None:
        """Of the layer by itself. One field in space and time gives its section at one time."""
        if way.name == SPACETIME and self.cube.observed[layer].sum() > FEWEST:
            sheet = Sheet(self.cube, layer, "constant")
            return sheet.as_fit(self.template, kriged.replace(stretch=1))
        sheet_alone = None if way.name == SPACETIME else self.alone.sheets.get(layer)
        return sheet_alone.as_fit(self.template, self.alone.models[layer]) if sheet_alone else None

    def estimate(
        self,
        way: Way,
        shapes: dict[int, Model],
        variance: bool,
        local: bool = False,
        quick: bool = False,
    ) -> Estimate:
        """`quick` is for a ranking."""
        if way.name not in (ALONE, REGRESSION):
            base, known = self.base(way.name), self._means.get(way)
            found = spacetime.spacetime_estimate(
                self.cube, base, way.template, shapes, variance, local, known
            )
            self._means[way] = found.mean
            return found
        if way not in self._regressions:
            self._regressions[way] = Regressions(self.alone, way.template)
            if way.name == REGRESSION:
                self._regressions[way].run(1 if quick else 2)
        return regression_estimate(self._regressions[way], variance, local)
