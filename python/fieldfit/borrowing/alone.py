"""Each layer of a cube from its own values: the start of every way to borrow."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.executors import side_by_side
from fieldfit.borrowing.cube import Cube
from fieldfit.borrowing.groups import FEWEST_TO_FIT
from fieldfit.borrowing.layer import LayerKriging
from fieldfit.errors import FieldfitError
from fieldfit.models import Model

Result = TypeVar("Result")
_LARGE = 100_000  # values


class SeparateFills:
    """Every layer is fitted, and kriged wherever any layer may need it.

    Attributes
    ----------
    krigings, models, residuals
        By layer, of those that could be fitted. A residual lacks only a trend that was known.
    failures
        Why each of the others could not.
    typical
        The model of the layer with the most data.
    """

    def __init__(self, cube: Cube, template: Model) -> None:
        self.cube, self.template = cube, template
        self._at_gaps: dict[int, Array | float] = {}
        self.krigings: dict[int, LayerKriging] = {}
        self.models: dict[int, Model] = {}
        self.residuals: dict[int, Array] = {}
        self.failures: dict[int, str] = {}
        self.typical: Model | None = None
        waiting = np.argsort(-cube.observed.sum(axis=1), kind="stable").tolist()
        while waiting and self.typical is None:
            self.each(self._fill, [layer := waiting.pop(0)])
            self.typical = self.models.get(layer)
        self.each(self._fill, waiting)
        self.krigings, self.models = (
            dict(sorted(self.krigings.items())),
            dict(sorted(self.models.items())),
        )

    def means(self, layers: Iterable[int] | None = None) -> Array:
        """Over the support, in a new array. A layer that was not fitted has its data, or its one
        constant value.
        """
        cube = self.cube
        layers = list(range(len(cube)) if layers is None else layers)
        rows: Array = cube.values[layers]
        for row, layer in zip(rows, layers, strict=True):
            if layer in self._at_gaps:
                row[cube.needed & ~cube.observed[layer]] = self._at_gaps[layer]
        return rows

    def forget(self) -> None:
        """Free the fills."""
        self._at_gaps = {}

    def each(self, function: Callable[[int], Result], layers: Sequence[int]) -> list[Result]:
        """Side by side. A large layer's solver is freed after each step, and made again."""

        def step(layer: int) -> Result:
            found = function(layer)
            if layer in self.krigings and self.krigings[layer].n > _LARGE:
                self.krigings[layer].forget()
            return found

        return side_by_side(step, layers)

    def _fit(self, kriging: LayerKriging) -> Model | float | str:
        """The layer's model, or its constant value, or why it has neither."""
        values = self.cube.values[kriging.layer]
        too_few = f"{kriging.n} values are too few to fit"
        if kriging.n <= FEWEST_TO_FIT or self.cube.scant[kriging.layer]:
            return too_few
        if not np.ptp(values[kriging.observed]):
            return float(values[kriging.observed][0])
        try:
            if kriging.n < len(kriging.data.trend.coefficients) + FEWEST_TO_FIT:
                return too_few
            fit = functools.partial(kriging.fit, values, self.template, self.typical)
            return kriging.remembered("alone", fit)
        except (FieldfitError, np.linalg.LinAlgError) as error:
            return self.typical or str(error)

    def _fill(self, layer: int) -> None:
        kriging, values = LayerKriging(self.cube, layer, self.template), self.cube.values[layer]
        found = self.cube.parameters.get(("alone", layer), lambda: self._fit(kriging))
        if isinstance(found, str):
            self.failures[layer] = found
        elif isinstance(found, float):
            self._at_gaps[layer] = found
        else:
            model, trend = kriging.planned(
                "alone", found, values, lambda rest: kriging.fit(rest, self.template, found)
            )
            residual, gaps = values - trend, kriging.gaps
            self._at_gaps[layer] = trend[gaps] + kriging.remembered(
                model, lambda: kriging.krige(model, residual[None], gaps)[0], gaps
            )
            self.krigings[layer], self.models[layer] = kriging, model
            self.residuals[layer] = residual if self.cube.parameters.is_part else values
