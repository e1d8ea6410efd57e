"""What the covariance families share, and what a family must say about each of its parameters."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fieldfit import _core
from fieldfit._support.checks import Array, positive, real_array
from fieldfit.errors import InputError
from fieldfit.models.treatment import PLAIN, Treatment
from fieldfit.sites import Design

Metric: TypeAlias = tuple[float, float, float, float, float]
"""A map of lags: its block on the first two coordinates, by rows, and its factor on the rest."""


def evaluate(curve: _core.Correlation, scaled: Array) -> Array:
    """A core correlation at distances in units of its range."""
    covariance = _core.Covariance([_core.Term(curve, (1, 0, 0, 1, 1), 1)], None, 0, 0)
    return covariance.matrix(np.zeros((1, 1)), scaled.reshape(-1, 1)).reshape(scaled.shape)


class Evidence(Protocol):
    """What the data say before any search, from which the parameters take their starts."""

    @property
    def design(self) -> Design: ...

    @property
    def near(self) -> "Model | None":
        """A complete model of like data, if one is known."""

    def total_variance(self) -> float: ...

    def nugget(self, model: "Model") -> float: ...

    def log_range(self, model: "Model") -> float: ...


@dataclass(frozen=True)
class Search:
    """What fixes the coordinates and the bounds of one search."""

    template: "Model"
    design: Design
    """The sites, squeezed so that the search's first model is as long on the third axis."""
    stretch: float
    """Of that model."""
    scale: float
    """That model's variogram at the sites' spacing."""
    least_nugget: float = 0.0
    longest_range: float = math.inf

    def variogram(self, model: "Model") -> float:
        """At the spacing, as a share of the variance. The lag is never so short as to round."""
        lag = self.design.spacing * math.sqrt(model.known("ratio")) + 1e-3 * model.known("range")
        return 1 - float(model.correlation(lag))


class Parameter(ABC):
    """One parameter of a family. By default it is positive, and is searched by its logarithm."""

    name: ClassVar[str]
    meaning: ClassVar[str]
    """For the command line's help."""
    units: ClassVar[str] = ""
    """"length", "squared" for the values' square, or the units themselves."""
    shapes: ClassVar[bool] = True
    """Whether it shapes the correlation, as the range, the variance and the nugget do not."""
    orients: ClassVar[bool] = False
    """Whether it decides which sites are near each other."""
    logarithmic: ClassVar[bool] = True
    """Whether its errors are in proportion to its value."""
    longest_step: ClassVar[float] = 1.0
    """Of its coordinate. The quadratic model of a likelihood is not trusted beyond a factor e."""

    def check(self, value: Any) -> float:
        return positive(self.name, value)

    def matters(self, model: "Model") -> bool:
        """False where the model would be the same without this parameter."""
        return True

    @abstractmethod
    def starts(self, model: "Model", evidence: Evidence) -> list[float]:
        """One value to search from, or several of which the likelihood picks one."""

    @abstractmethod
    def bounds(self, search: Search) -> tuple[float, float]:
        """Of its coordinate."""

    def coordinate(self, model: "Model", search: Search) -> float:
        return math.log(model.known(self.name))

    def value(self, x: Mapping[str, float], model: "Model", search: Search) -> float:
        """From the coordinates `x`. `model` already has the values of those before this one."""
        return math.exp(x[self.name])

    def tidy(self, value: float) -> float:
        """The value as it is reported."""
        return value

    def nearest(self, values: Array, centre: float) -> Array:
        """Of all the values that give the same models, those nearest to `centre`."""
        return values

    def interval(self, value: float, margin: float) -> tuple[float, float]:
        """Wald's, from a multiple of the standard error."""
        return log_interval(value, margin)

    def lowest_after(self, x: float) -> float:
        """How far one step of a search may take the coordinate down from `x`."""
        return -math.inf

    def at_bound(self, model: "Model") -> str | None:
        """What it means that a search ended on a bound, if that is no cause for doubt."""
        return None


def log_interval(value: float, margin: float) -> tuple[float, float]:
    """Symmetric in the logarithm."""
    factor = math.exp(min(margin / value, 700)) if 0 < value < math.inf else 1.0
    return value / factor, value * factor


class Model(ABC):
    """What the families share."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    PARAMETERS: ClassVar[Mapping[str, Parameter]]
    """By name, in an order in which each one's value follows from those before it."""
    variance: float | None
    range: float | None
    nugget: float | None
    ratio: float | None
    angle: float | None
    stretch: float | None
    treatment: Treatment
    trend: str | None
    length_units: str | None

    def __post_init__(self) -> None:
        for name in ("trend", "length_units"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"a model's {name} must be text, not {getattr(self, name)!r}")
        if not isinstance(self.treatment, Treatment):
            raise InputError(f"treatment must be a Treatment(...), not {self.treatment!r}")
        for name, value in self.parameters.items():
            if value is not None:
                object.__setattr__(self, name, self.PARAMETERS[name].check(value))

    @property
    @abstractmethod
    def smoothness(self) -> float:
        """The Matérn `nu` with this behaviour at short distances."""

    @abstractmethod
    def curve(self) -> _core.Correlation:
        """The correlation as the core evaluates it."""

    @property
    def parameters(self) -> dict[str, float | None]:
        """All the values by name, with `None` for what is free."""
        return {
            name: getattr(self, name)
            for name in self.__dataclass_fields__
            if name in self.PARAMETERS
        }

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

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed.

        Parameters
        ----------
        **changes
            New values by name; `None` frees a parameter. A new `range` is taken to be in the units
            of whatever data the model then meets, unless `length_units` is given with it.
        """
        if "range" in changes:
            changes.setdefault("length_units", None)
        return dataclasses.replace(self, **changes)

    def treated(self, treatment: Treatment) -> Self:
        return dataclasses.replace(self, treatment=treatment)

    def __repr__(self) -> str:
        shown: dict[str, Any] = self.parameters
        if self.treatment != PLAIN:
            shown["treatment"] = self.treatment
        if self.trend not in (None, "constant"):
            shown["trend"] = self.trend
        if self.length_units:
            shown["length_units"] = self.length_units
        return f"{type(self).__name__}({', '.join(f'{k}={one!r}' for k, one in shown.items())})"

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
        """The correlation at `distance`: a float, or an array of its shape.

        Parameters
        ----------
        distance
            Along the long axis, in the units of the coordinates.
        """
        distances = real_array("distance", distance)
        if not (distances >= 0).all():
            raise InputError("a distance must be a number, and at least 0")
        return evaluate(self.curve(), np.minimum(distances / self.known("range"), 1e9))[()]

    @property
    def isotropic(self) -> bool:
        return self.ratio == 1 and self.stretch == 1

    def metric(self) -> Metric:
        """From a lag to its parts along the long axis, across it and upwards, each in ranges."""
        along = 1 / self.known("range")
        upwards = along / self.known("stretch")
        if self.ratio == 1:
            return along, 0, 0, along, upwards
        across, angle = along * self.known("ratio"), math.radians(self.known("angle"))
        cos, sin = math.cos(angle), math.sin(angle)
        return along * cos, along * sin, -across * sin, across * cos, upwards

    def scaled_length(self, lags: Array) -> Array:
        """The length of each row of `lags`, in units of the range in its direction."""
        if self.isotropic:
            return np.asarray(np.linalg.norm(lags, axis=-1) / self.known("range"))
        matrix = metric_matrix(self.metric(), lags.shape[-1])
        return np.asarray(np.linalg.norm(lags @ matrix.T, axis=-1))

    def axis_factors(self, dimension: int) -> Array:
        """A bound on how far the correlation reaches along each axis, in ranges."""
        return np.array([self.known("stretch") if k == 2 else 1.0 for k in range(dimension)])

    def brief(self) -> str:
        """Like `repr`, to four digits and without what has no effect."""
        values = (
            f"{name}={'None' if value is None else f'{value:.4g}'}"
            for name, value in self.parameters.items()
            if self.PARAMETERS[name].matters(self)
        )
        scale = (
            ""
            if self.treatment.power is None
            else f" after the transform {self.treatment.transform}"
        )
        return f"{type(self).__name__}({', '.join(values)}){scale}"


def metric_matrix(metric: Metric, dimension: int) -> Array:
    xx, xy, yx, yy, zz = metric
    return np.array([[xx, xy, 0], [yx, yy, 0], [0, 0, zz]], float)[:dimension, :dimension]
