"""The covariance families. A parameter that is `None` is estimated; a number is held fixed."""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fieldfit import _core
from fieldfit.checks import Array, number, positive, real_array
from fieldfit.errors import InputError

NU_LIMITS = (0.05, 50.0)

_CHECKS: dict[str, Callable[[str, Any], float]] = {
    "nu": lambda name, value: number(name, value, *NU_LIMITS),
    "variance": positive,
    "range": positive,
    "nugget": lambda name, value: number(name, value, 0),
    "ratio": lambda name, value: number(name, value, 1),
    "angle": number,
}


def evaluate(curve: _core.Correlation, scaled: Array) -> Array:
    """A core correlation at distances in units of its range."""
    covariance = _core.Covariance([_core.Term(curve, (1, 0, 0, 1, 1), 1)], None, 0, 0)
    return covariance.matrix(np.zeros((1, 1)), scaled.reshape(-1, 1)).reshape(scaled.shape)


class Model(ABC):
    """What the families share."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    variance: float | None
    range: float | None
    nugget: float | None
    ratio: float | None
    angle: float | None

    def __post_init__(self) -> None:
        for name, value in self.parameters.items():
            if value is not None:
                object.__setattr__(self, name, _CHECKS[name](name, value))

    @property
    @abstractmethod
    def smoothness(self) -> float:
        """The Matérn `nu` with this behaviour at short distances."""

    @abstractmethod
    def _curve(self) -> _core.Correlation: ...

    @property
    def parameters(self) -> dict[str, float | None]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters to estimate."""
        return tuple(name for name, value in self.parameters.items() if value is None)

    def known(self, name: str) -> float:
        """The value of a parameter, or an `InputError` if it is still free."""
        value: float | None = getattr(self, name)
        if value is None:
            raise InputError(f"this needs the {name}, which is None (to be estimated) in {self}")
        return value

    def replace(self, **changes: float | None) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def microergodic(self) -> float:
        """`variance / range^(2 nu)`: the combination that dense data determine well."""
        power = math.log(self.known("variance")) - 2 * self.smoothness * math.log(
            self.known("range")
        )
        if abs(power) > 600:  # a very smooth model in extreme units
            return math.exp(power) if power < 709 else math.inf
        half: float = self.known("range") ** self.smoothness
        return self.known("variance") / half / half

    @property
    def practical_range(self) -> float:
        """The distance, along the long axis, at which the correlation falls to 0.05."""
        unit = self.replace(range=1)
        root = scipy.optimize.brentq(lambda x: unit.correlation(x) - 0.05, 0, 100, xtol=1e-14)
        return float(root) * self.known("range")

    def correlation(self, distance: ArrayLike) -> Any:
        """The correlation at `distance` along the long axis: a float, or an array of its shape."""
        distances = real_array("distance", distance)
        if not (distances >= 0).all():
            raise InputError("a distance must be a number, and at least 0")
        return evaluate(self._curve(), np.minimum(distances / self.known("range"), 1e9))[()]

    def _metric(self) -> tuple[float, float, float, float, float]:
        """The map from a lag to its components along and across the long axis, over the range."""
        along = 1 / self.known("range")
        if self.ratio == 1:
            return along, 0, 0, along, along
        across, angle = along * self.known("ratio"), math.radians(self.known("angle"))
        cos, sin = math.cos(angle), math.sin(angle)
        return along * cos, along * sin, -across * sin, across * cos, along

    def _scaled_length(self, lags: Array) -> Array:
        """The length of each row of `lags`, in units of the range in its direction."""
        if self.ratio != 1:
            return np.asarray(
                np.linalg.norm(lags @ np.reshape(self._metric()[:4], (2, 2)).T, axis=-1)
            )
        return np.asarray(np.linalg.norm(lags, axis=-1) / self.known("range"))


_matern_curve = functools.lru_cache(maxsize=32)(_core.Correlation.matern)
SPHERICAL_CURVE = _core.Correlation.compact(2, [1, 0.5])


@dataclass(frozen=True)
class Matern(Model):
    """The Matérn family: correlation `2^(1-nu)/Gamma(nu) x^nu K_nu(x)` at `x = distance/range`.

    Parameters
    ----------
    nu
        Smoothness, from 0.05 to 50. 1/2 is the exponential model.
    variance
        Of the field, without the nugget.
    range
        The length scale, along the long axis.
    nugget
        The variance of the white noise on each observation.
    ratio, angle
        Anisotropy in two dimensions. The range across the long axis is `range/ratio`. That axis
        points along `(cos(angle), sin(angle))`, in degrees, in the order of the coordinates.

    Examples
    --------
    >>> model = Matern(nu=0.5, variance=6, range=2)
    >>> round(model.microergodic, 9), model.free
    (3.0, ('nugget',))
    """

    nu: float | None = 0.5
    variance: float | None = None
    range: float | None = None
    nugget: float | None = None
    ratio: float | None = 1.0
    angle: float | None = 0.0

    @property
    def smoothness(self) -> float:
        return self.known("nu")

    def _curve(self) -> _core.Correlation:
        return _matern_curve(self.smoothness)


@dataclass(frozen=True)
class Spherical(Model):
    """Correlation `1 - 1.5 x + 0.5 x^3` at `x = distance/range` below 1, and 0 beyond.

    It is valid in up to three dimensions. The parameters are those of `Matern`, without `nu`.
    """

    variance: float | None = None
    range: float | None = None
    nugget: float | None = None
    ratio: float | None = 1.0
    angle: float | None = 0.0

    @property
    def smoothness(self) -> float:
        return 0.5

    def _curve(self) -> _core.Correlation:
        return SPHERICAL_CURVE


FAMILIES: dict[str, type[Matern] | type[Spherical]] = {"matern": Matern, "spherical": Spherical}


def check_model(model: object, dimension: int, *, complete: bool = False) -> Model:
    """`model`, if it is one that can describe sites with `dimension` coordinates."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a Matern(...) or a Spherical(...), not {model!r}")
    if model.ratio != 1 and dimension != 2:
        raise InputError(
            f"anisotropy needs planar sites with 2 coordinates, and these have {dimension}; use "
            "ratio=1"
        )
    if isinstance(model, Spherical) and dimension > 3:
        raise InputError(f"the spherical model is valid in up to 3 dimensions, not {dimension}")
    if model.ratio == 1 and model.angle is None:
        model = model.replace(angle=0)  # it has no effect, so nothing could estimate it
    if complete and model.free:
        raise InputError(f"this needs a complete model; give a value for {', '.join(model.free)}")
    return model
