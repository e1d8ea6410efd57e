"""The options of a fill, as one object."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fieldfit._support.checks import Seed, generator, number, one_of, positive, whole
from fieldfit.errors import InputError
from fieldfit.estimators import Method
from fieldfit.fitting.estimation import named_method
from fieldfit.inputs.calendars import duration_in_days, is_duration
from fieldfit.inputs.covariates import Given
from fieldfit.inputs.outliers import MODES
from fieldfit.inputs.trend import check_kind
from fieldfit.models import Matern, Model
from fieldfit.models.families import as_asked
from fieldfit.models.treatment import Asked
from fieldfit.solvers.choice import SOLVER_NAMES


@dataclass(frozen=True, eq=False)
class FillOptions:
    """Each is the argument of `fill` with that name."""

    at: Any = None
    covariates: Any = None
    mask: Any = None
    within: Any = None
    max_distance: float | None = None
    max_gap: Any = None
    enclosed: bool = False
    std: bool = True
    method: str | Method = "auto"
    trend: Any = None
    seed: Seed = 0
    noise: Any = None
    solver: str = "auto"
    neighbours: int | None = None
    threads: int | None = None
    progress: bool | None = None
    joint: bool | None = None
    local: bool | None = None
    transform: str | float | None = None
    bounds: Any = None
    outliers: str = "warn"

    @property
    def asked(self) -> Asked:
        return Asked(self.local, self.transform, self.bounds)

    def check(self, model: Model | None) -> None:
        """Refuse now what no data could take, since a lazy fill would meet it only later."""
        if self.method != "auto":
            named_method(self.method, model)
        one_of("solver", self.solver, SOLVER_NAMES)
        generator(self.seed)
        one_of("outliers=", self.outliers, MODES)
        as_asked(model or Matern(), self.asked)
        if isinstance(self.trend, str):
            check_kind(self.trend)
        if self.neighbours is not None:
            whole("neighbours", self.neighbours)
        if self.max_distance is not None:
            number("max_distance=", self.max_distance, 0)
        if self.max_gap is not None:
            gap = self.max_gap
            positive("max_gap=", duration_in_days("max_gap=", gap) if is_duration(gap) else gap)
        if self.joint not in (None, True, False):
            raise InputError(f"joint must be True, False or None, not {self.joint!r}")
        if self.enclosed not in (True, False):
            raise InputError(f"enclosed must be True or False, not {self.enclosed!r}")

    def replace(self, **changes: Any) -> "FillOptions":
        return dataclasses.replace(self, **changes)

    def mapped(
        self, on_data: Callable[[str, Any], Any], on_targets: Callable[[str, Any], Any]
    ) -> "FillOptions":
        """With each thing that has a value at every site of the data, or of the targets,
        changed.
        """

        def each(change: Callable[[str, Any], Any], name: str, thing: Any) -> Any:
            if isinstance(thing, list) and all(isinstance(one, Given) for one in thing):
                return [Given(one.name, change(name, one.values)) for one in thing]
            return thing if thing is None or isinstance(thing, str) else change(name, thing)

        changes = {"trend": on_data, "noise": on_data}
        changes |= dict.fromkeys(("mask", "within", "covariates"), on_targets)
        return self.replace(
            **{name: each(change, name, getattr(self, name)) for name, change in changes.items()}
        )
