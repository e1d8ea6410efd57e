"""Each layer of a cube from its own values: the start of every way to borrow."""

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.executors import side_by_side
from fieldfit.errors import FieldfitError
from fieldfit.filling.joint.cube import Cube
from fieldfit.filling.joint.sheet import Sheet
from fieldfit.models import Model

FEWEST = 3  # values beyond those that the trend takes; with fewer a layer counts as empty


class Alone:
    """Every layer is fitted, and kriged wherever any layer may need it.

    Attributes
    ----------
    sheets, models
        By layer, of those that could be fitted.
    typical
        The model of the layer with the most data.
    mean
        Over the support. Layers with no sheet keep their data, or their one constant value.
    """

    def __init__(self, cube: Cube, template: Model, kind: str) -> None:
        self.cube, self.template, self.kind = cube, template, kind
        self.mean: Array = cube.values.copy()
        self.sheets: dict[int, Sheet] = {}
        self.models: dict[int, Model] = {}
        self.typical: Model | None = None
        waiting = np.argsort(-cube.observed.sum(axis=1), kind="stable").tolist()
        while waiting and self.typical is None:
            self._add(layer := waiting.pop(0), self._fill(layer))
            self.typical = self.models.get(layer)
        for layer, found in zip(waiting, side_by_side(self._fill, waiting), strict=True):
            self._add(layer, found)
        self.sheets = dict(sorted(self.sheets.items()))

    def _add(self, layer: int, found: tuple[Sheet, Model] | None) -> None:
        if found:
            self.sheets[layer], self.models[layer] = found

    def _fill(self, layer: int) -> tuple[Sheet, Model] | None:
        values, seen = self.cube.values[layer], self.cube.observed[layer]
        if seen.sum() <= FEWEST:
            return None
        if not np.ptp(values[seen]):
            self.mean[layer, self.cube.needed] = values[seen][0]
            return None
        try:
            sheet = Sheet(self.cube, layer, self.kind)
            if sheet.data.n < len(sheet.data.trend.coefficients) + FEWEST:
                return None
            model = sheet.fit(values, self.template, self.typical)
            self.mean[layer, sheet.gaps] = sheet.krige(model, values[None], sheet.gaps)[0]
        except (FieldfitError, np.linalg.LinAlgError):
            return None
        return sheet, model
