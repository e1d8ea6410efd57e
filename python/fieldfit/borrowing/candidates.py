"""The ways in which layers can borrow, each from a cube to its estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldfit._support.checks import Array, Mask
from fieldfit.borrowing import spacetime
from fieldfit.borrowing.alone import SeparateFills
from fieldfit.borrowing.cube import Cube, Estimate
from fieldfit.borrowing.regression import Regressions
from fieldfit.borrowing.uncertainty import regression_estimate
from fieldfit.models import Model

ALONE = "each layer alone"
REGRESSION = "regression on the other layers"
SPACETIME = "one field in space and time"
LEVELS = "one field in space and time, about each layer's level"
IN_TURN = "regression on distant layers, then space and time"
_NEAR_IN_TIME = 3  # layers, whose passing patterns the regression leaves to the field


@dataclass(frozen=True)
class JointCandidate:
    name: str
    template: Model
    """Of what is kriged: the layers, their residuals, or the field in space and time."""

    @property
    def is_in_time(self) -> bool:
        return self.name not in (ALONE, REGRESSION)

    def __str__(self) -> str:
        words = [self.name]
        if "nu" not in self.template.free:
            words.append(f"nu {self.template.smoothness:g}")
        if "ratio" in self.template.free:
            words.append("anisotropic")
        return ", ".join(words)


def residual_template(template: Model) -> Model:
    """A variance that was given is the layers' own. What other layers leave of them is smaller."""
    if template.variance is None:
        return template
    return template.replace(variance=None, nugget=None if template.nugget else template.nugget)


class JointKriging:
    """One cube, with the work that the candidates share. `template` is of each layer alone."""

    def __init__(self, cube: Cube, template: Model) -> None:
        self.cube, self.template = cube, template
        self._bases: dict[str, Array] = {}
        self._means: dict[JointCandidate, Array] = {}
        self._regressions: dict[JointCandidate, Regressions] = {}

    @cached_property
    def alone(self) -> SeparateFills:
        return SeparateFills(self.cube, self.template)

    def _distant(self, layer: int) -> Mask:
        times, quantities = self.cube.times, self.cube.quantities
        assert times is not None
        ranks = np.unique(times, return_inverse=True)[1]
        is_far = abs(ranks - ranks[layer]) > _NEAR_IN_TIME
        return np.asarray(is_far | (quantities != quantities[layer]))

    def _base(self, name: str) -> Array | None:
        """What a candidate takes out before the field in space and time."""
        if name == SPACETIME:
            return None
        if name not in self._bases:
            base, alone = np.full(self.cube.values.shape, np.nan), self.alone
            regressions = Regressions(alone, residual_template(self.template), self._distant)
            if name == IN_TURN:  # with no regression, a layer's pattern is only its trend
                regressions.sweep(list(alone.krigings))
            for layer in alone.krigings:
                base[layer] = regressions.pattern(name, layer)
            self._bases[name] = base
        return self._bases[name]

    def shapes(self, candidate: JointCandidate, like: dict[int, Model]) -> dict[int, Model]:
        """By quantity, the models in space and time, of a candidate that has any."""
        if not candidate.is_in_time:
            return {}
        base, template = self._base(candidate.name), candidate.template
        return {
            quantity: spacetime.fit_shape(self.cube, layers, base, template, like.get(quantity))
            for quantity, layers in self.cube.series().items()
        }

    def estimate(
        self,
        candidate: JointCandidate,
        shapes: dict[int, Model],
        variance: bool,
        local: bool = False,
        quick: bool = False,
    ) -> Estimate:
        """`quick` is for a ranking."""
        name, template = candidate.name, candidate.template
        if candidate.is_in_time:
            base, known = self._base(name), self._means.get(candidate)
            found = spacetime.spacetime_estimate(
                self.cube, name, base, template, shapes, variance, local, known
            )
            self._means[candidate] = found.mean
            return found
        if candidate not in self._regressions:
            self._regressions[candidate] = Regressions(self.alone, template)
            if name == REGRESSION:
                self._regressions[candidate].run(quick)
        return regression_estimate(self._regressions[candidate], variance, local)
