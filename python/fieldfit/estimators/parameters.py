"""Coordinates for a model's free parameters, in which the likelihood is nearly quadratic."""

import copy
import math

import numpy as np

from fieldfit.checks import Array
from fieldfit.models import Model
from fieldfit.models.covariance import Covariance
from fieldfit.models.families import NU_LIMITS
from fieldfit.sites import Design

MAX_RATIO = 100.0
_STEP = 1e-3  # of central differences: a smaller one loses a smooth model to rounding


class Parameters:
    """The coordinates are those of these that the template leaves free:

    - "variance": the log of the signal's variogram at the sites' spacing. The data fix it whatever
      the range and `nu` are, which straightens the likelihood's ridge.
    - "range": the log of the geometric mean of the ranges along and across.
    - "nugget": as a multiple of that variogram, not its log, so that 0 can be reached.
    - "nu": its log.
    - "ratio", "angle": the log, and radians. If both are free, `log(ratio)` times the cosine and
      the sine of twice the angle, which are smooth at isotropy.

    With `profile`, the "variance" stays at its value in `reference`, since the caller knows the
    best overall scale in closed form.
    """

    def __init__(
        self, template: Model, reference: Model, design: Design, *, profile: bool = False
    ) -> None:
        self.template, self.design = template, design
        self.profiled = (
            profile and template.variance is None and not template.nugget and design.noise is None
        )
        self.names = [name for name in template.free if not (self.profiled and name == "variance")]
        self._polar = template.ratio is None and template.angle is None
        self._scale = reference.known("variance") * self._variogram(reference)

    def _variogram(self, model: Model) -> float:
        """As a share of the variance. The lag never falls so low that rounding would show."""
        lag = self.design.spacing * math.sqrt(model.known("ratio")) + 1e-3 * model.known("range")
        return 1 - float(model.correlation(lag))

    def coordinates(self, model: Model) -> Array:
        stretch, angle = math.log(model.known("ratio")), math.radians(model.known("angle"))
        scale = model.known("variance") * self._variogram(model)
        values = {
            "variance": math.log(scale),
            "range": math.log(model.known("range")) - stretch / 2,
            "nugget": model.known("nugget")
            / (scale if self.template.variance is None else self._scale),
            "nu": math.log(model.smoothness),
            "ratio": stretch * math.cos(2 * angle) if self._polar else stretch,
            "angle": stretch * math.sin(2 * angle) if self._polar else angle,
        }
        return np.array([values[name] for name in self.names])

    def _unchecked(self, x: Array) -> Model:
        """The model at `x`, which a central difference may put just beyond a bound."""
        given = dict(zip(self.names, x.tolist(), strict=True))
        model = copy.copy(self.template)
        values = vars(model)
        if self._polar:
            values["ratio"] = math.exp(math.hypot(given["ratio"], given["angle"]))
            values["angle"] = math.degrees(math.atan2(given["angle"], given["ratio"]) / 2)
        elif "ratio" in given:
            values["ratio"] = math.exp(given["ratio"])
        elif "angle" in given:
            values["angle"] = math.degrees(given["angle"])
        if "nu" in given:
            values["nu"] = math.exp(given["nu"])
        if "range" in given:
            values["range"] = math.exp(given["range"]) * math.sqrt(values["ratio"])
        scale = math.exp(given["variance"]) if "variance" in given else self._scale
        if model.variance is None:
            values["variance"] = scale / self._variogram(model)
        if "nugget" in given:
            values["nugget"] = given["nugget"] * scale
        return model

    def model(self, x: Array) -> Model:
        model = self._unchecked(x)
        changes = {"angle": model.known("angle") % 180} if "angle" in self.names else {}
        if "nu" in self.names:
            changes["nu"] = float(np.clip(model.smoothness, *NU_LIMITS))
        return model.replace(**changes)

    def neighbours(self, x: Array) -> list[tuple[Model, Model, float]]:
        """The models a step to either side along each coordinate, and the distance between them."""
        return [
            (self._unchecked(x + move), self._unchecked(x - move), 2 * _STEP)
            for move in _STEP * np.eye(len(x))
        ]

    def changes(self, x: Array) -> list[Covariance]:
        """The derivative of the covariance along each coordinate."""
        return [Covariance.change(*pair) for pair in self.neighbours(x)]

    def bounds(self, least_nugget: float) -> tuple[Array, Array]:
        stretch = math.log(MAX_RATIO)
        limits = {
            "variance": (math.log(self._scale) - 40, math.log(self._scale) + 40),
            "range": (math.log(self.design.spacing / 50), math.log(self.design.diameter * 1000)),
            "nugget": (least_nugget / self._scale, 1e9),
            "nu": (math.log(NU_LIMITS[0]), math.log(NU_LIMITS[1])),
            "ratio": (-stretch if self._polar else 0, stretch),
            "angle": (-stretch, stretch) if self._polar else (-math.inf, math.inf),
        }
        low, high = np.reshape([limits[name] for name in self.names], (-1, 2)).T
        return low, high
