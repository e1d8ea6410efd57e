"""Patterns that stay: each layer is regressed on the others' fills, and its residual is kriged.

The coefficients are by generalised least squares under the residual's own covariance, with a ridge
that the marginal likelihood chooses. A second pass regresses on the first pass's fills.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fieldfit._support.algebra import mix
from fieldfit._support.checks import Array, Indices, Mask
from fieldfit._support.executors import side_by_side
from fieldfit.errors import FieldfitError
from fieldfit.filling.joint.alone import Alone
from fieldfit.filling.joint.sheet import ROUGH, Sheet, completed
from fieldfit.models import Model

MOST_PREDICTORS = 30
_RIDGES = np.geomspace(1e-7, 1e3, 61)  # of the predictors' share of the variance, before the data
_MOST_KEPT = 2e8  # numbers that a second pass must keep, in single precision


@dataclass(frozen=True, eq=False)
class Regression:
    """Of one layer."""

    predictors: Indices
    coefficients: Array
    covariance: Array
    """Of the coefficients."""
    correlation: Array
    """Of the predictors, at the scales that the residual's model weighs."""
    model: Model
    """Of the residual."""
    fill: Array
    """At the layer's gaps."""
    residual: Array
    """Over the support, where the layer is observed."""
    unexplained: Array | None
    """Of each predictor there, what kriging from the layer's own sites misses."""

    def without(self, layer: int) -> Array | float:
        """What the fill would lose if that layer were no predictor."""
        (places,) = np.nonzero(self.predictors == layer)
        if not len(places) or self.unexplained is None:
            return 0.0
        column = self.covariance[:, places[0]]
        return mix(column / column[places[0]] * self.coefficients[places[0]], self.unexplained)


def _ridge(gram: Array, prior: Array, freedom: int) -> tuple[Array, Array]:
    """The posterior mean and covariance, from the Gram matrix of the values and the predictors."""
    root = np.sqrt(prior / np.maximum(gram.diagonal()[1:], 1e-12 * gram.diagonal().max()))
    values, vectors = np.linalg.eigh(gram[1:, 1:] * np.outer(root, root))
    values, along = np.maximum(values, 0), vectors.T @ (gram[1:, 0] * root)
    scales = freedom * _RIDGES[:, None]
    left = np.maximum(
        gram[0, 0] - (along**2 * scales / (1 + scales * values)).sum(axis=1), 1e-12 * gram[0, 0]
    )
    best = int(np.argmin(freedom * np.log(left) + np.log1p(scales * values).sum(axis=1)))
    inverse = (
        (vectors * (scales[best] / (1 + scales[best] * values))) @ vectors.T * np.outer(root, root)
    )
    return inverse @ gram[1:, 0], inverse * left[best] / freedom


class Regressions:
    """Of a cube's layers on each other. `allowed(layer)` marks the layers that one may use."""

    def __init__(
        self, alone: Alone, template: Model, allowed: Callable[[int], Mask] | None = None
    ) -> None:
        self.alone, self.cube, self.template, self._allowed = alone, alone.cube, template, allowed
        self.mean = alone.mean.copy()
        self.found: dict[int, Regression] = {}
        self.typical: Model | None = None
        self.passes = 0

    def _predictors(self, sheet: Sheet) -> tuple[Indices, Array]:
        """With the share of this layer's gaps that each really observed."""
        cube, layer = self.cube, sheet.layer
        others = np.array([k for k in self.alone.sheets if k != layer], np.intp)
        others = others if self._allowed is None else others[self._allowed(layer)[others]]
        own = slice(0, cube.sites.size)
        gaps = sheet.gaps[own] if sheet.gaps[own].any() else cube.needed[own]
        shares = cube.observed[others, own][:, gaps].mean(axis=1)
        # Other sites than any layer's gain from all that were observed anywhere near.
        shares = np.maximum(
            shares, 0.0 if cube.targets is None else 0.1 * cube.observed[others, own].mean(axis=1)
        )
        apart = abs(others - layer) / len(cube)
        best = np.argsort(-shares * (1 - 0.1 * apart), kind="stable")[:MOST_PREDICTORS]
        best = best[shares[best] > 0]
        return others[best], shares[best]

    def _columns(self, layer: int, predictors: Indices) -> Array:
        """Their fills, as if this layer had not helped them: that would pass for skill."""
        columns = self.mean[predictors]
        for row, other in zip(columns, predictors.tolist(), strict=True):
            if other in self.found:
                row[self.alone.sheets[other].gaps] -= self.found[other].without(layer)
        return np.asarray(columns - columns[:, self.cube.needed].mean(axis=1, keepdims=True))

    def _regress(self, keep: bool, layer: int) -> Regression | None:
        sheet, values = self.alone.sheets[layer], self.cube.values[layer]
        predictors, shares = self._predictors(sheet)
        if not len(predictors):
            return None
        columns = self._columns(layer, predictors)
        rows = np.vstack([values - values[sheet.observed].mean(), columns])
        freedom = sheet.data.n - len(sheet.data.trend.coefficients)
        before, own = self.found.get(layer), self.alone.models[layer]
        model = before.model if before else self.typical or own
        try:
            # The coefficients and the residual's model, in turn.
            first = (
                before.coefficients
                if before
                else _ridge(sheet.gram(model, rows), shares**2, freedom)[0]
            )
            residual = values - mix(first, columns)
            model = sheet.fit(residual, self.template, completed(self.template, model))
            gram = sheet.gram(model, rows)
            coefficients, covariance = _ridge(gram, shares**2, freedom)
            pattern = mix(coefficients, columns)
            fill = (
                pattern[sheet.gaps]
                + sheet.krige(model, (values - pattern)[None], sheet.gaps, 1e-3)[0]
            )
            missed = None
            if keep:
                kriged = sheet.roughly(model, columns, sheet.gaps, ROUGH * 3 // 4)[0]
                missed = (columns[:, sheet.gaps] - kriged).astype(np.float32)
        except (FieldfitError, np.linalg.LinAlgError):  # then it stays as it was
            return before
        spread = np.sqrt(np.maximum(gram.diagonal()[1:], 1e-300))
        correlation = gram[1:, 1:] / np.outer(spread, spread)
        return Regression(
            predictors, coefficients, covariance, correlation, model, fill, values - pattern, missed
        )

    def sweep(self, layers: Sequence[int], keep: bool = False) -> None:
        """One pass. With `keep`, another may follow it."""
        layers = [k for k in layers if k in self.alone.sheets]
        if layers and self.typical is None:  # the fullest layer's residual gives the others a start
            first = self._regress(False, max(layers, key=lambda k: self.alone.sheets[k].data.n))
            self.typical = first.model if first else None
        results = side_by_side(functools.partial(self._regress, keep), layers)
        for layer, found in zip(layers, results, strict=True):
            if found:
                self.found[layer] = found
                self.mean[layer, self.alone.sheets[layer].gaps] = found.fill
        self.passes += 1

    def run(self, passes: int = 2) -> None:
        holed = [k for k, sheet in self.alone.sheets.items() if sheet.gaps.any()]
        kept = MOST_PREDICTORS * sum(int(self.alone.sheets[k].gaps.sum()) for k in holed)
        if passes > 1 and kept <= _MOST_KEPT and self._predictors_are_holed(holed):
            self.sweep(holed, keep=True)
        self.sweep([k for k in self.alone.sheets if self.cube.wanted[k].any()])

    def _predictors_are_holed(self, holed: list[int]) -> bool:
        """Whether a layer's gaps are often gaps in the others too, so that their fills matter."""
        cube = self.cube
        missing = (cube.needed & ~cube.observed[list(self.alone.sheets)]).sum(axis=0)
        wanted = cube.wanted[holed].sum(axis=0)
        return bool(wanted @ (missing - 1) > 0.05 * wanted.sum() * (len(self.alone.sheets) - 1))

    def pattern(self, layer: int) -> Array:
        """Over the support, what the other layers explain of this one, with its level."""
        found, needed = self.found.get(layer), self.cube.needed
        explained = (
            mix(found.coefficients, self.alone.mean[found.predictors])
            if found
            else 0 * self.mean[layer]
        )
        return np.asarray(explained + (self.mean[layer] - explained)[needed].mean())
