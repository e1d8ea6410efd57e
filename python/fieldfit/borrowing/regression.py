"""Patterns that stay: each layer is regressed on the others' fills, and its residual is kriged.

The coefficients are by generalised least squares under the residual's own covariance, with a ridge
that the marginal likelihood chooses. A second pass regresses on the first pass's fills.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from fieldfit._support.algebra import mix
from fieldfit._support.checks import Array, Indices, Mask
from fieldfit._support.executors import side_by_side
from fieldfit.borrowing.alone import SeparateFills
from fieldfit.borrowing.layer import ROUGH, LayerKriging
from fieldfit.borrowing.quick_fit import completed
from fieldfit.errors import FieldfitError
from fieldfit.models import Model

MOST_PREDICTORS = 30
_REACH = 40  # layers, over which a predictor loses half of its claim
_RIDGES = np.geomspace(1e-7, 1e3, 61)  # of the predictors' share of the variance, before the data
_MOST_KEPT = 2e8  # numbers that a second pass must keep, in single precision


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Of one layer's regression."""

    values: Array
    covariance: Array
    correlation: Array
    """Of the predictors, at the scales that the residual's model weighs."""
    model: Model
    """Of the residual."""


@dataclass(frozen=True, eq=False)
class Regression:
    """Of one layer."""

    predictors: Indices
    coefficients: Coefficients
    model: Model
    """With which the residual was kriged."""
    fill: Array
    """At the layer's gaps."""
    residual: Array
    """Over the support, where the layer is observed."""
    unexplained: Array | None
    """Of each predictor at the gaps, what kriging from the layer's own sites misses."""

    def without(self, layer: int) -> Array | float:
        """What the fill would lose if that layer were no predictor."""
        (places,) = np.nonzero(self.predictors == layer)
        if not len(places) or self.unexplained is None:
            return 0.0
        place, found = places[0], self.coefficients
        column = found.covariance[:, place]
        return mix(column / column[place] * found.values[place], self.unexplained)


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
        self, alone: SeparateFills, template: Model, allowed: Callable[[int], Mask] | None = None
    ) -> None:
        self.alone, self.cube, self.template, self._allowed = alone, alone.cube, template, allowed
        self.mean = alone.mean.copy()
        self.found: dict[int, Regression] = {}
        self.typical: Model | None = None
        self.passes = 0
        self.name = "regression", template, allowed is None

    def _predictors(self, kriging: LayerKriging) -> tuple[Indices, Array]:
        """With the share of this layer's gaps that each really observed."""
        cube, layer = self.cube, kriging.layer
        others = np.array([k for k in self.alone.krigings if k != layer], np.intp)
        others = others if self._allowed is None else others[self._allowed(layer)[others]]
        own = slice(0, cube.sites.size)
        gaps = kriging.gaps[own] if kriging.gaps[own].any() else cube.needed[own]
        shares = cube.observed[others, own][:, gaps].mean(axis=1)
        # Other sites than any layer's gain from all that were observed anywhere near.
        shares = np.maximum(
            shares, 0.0 if cube.targets is None else 0.1 * cube.observed[others, own].mean(axis=1)
        )
        apart = abs(others - layer) / _REACH
        best = np.argsort(-shares / (1 + apart), kind="stable")[:MOST_PREDICTORS]
        best = best[shares[best] > 0]
        return others[best], shares[best]

    def _columns(self, layer: int, predictors: Indices) -> Array:
        """Their fills, as if this layer had not helped them: that would pass for skill."""
        columns = self.mean[predictors]
        for row, other in zip(columns, predictors.tolist(), strict=True):
            if other in self.found:
                row[self.alone.krigings[other].gaps] -= self.found[other].without(layer)
        return np.asarray(columns)

    def _estimate(
        self, kriging: LayerKriging, columns: Array, shares: Array
    ) -> Coefficients | None:
        """The coefficients and the residual's model, in turn. `None` if either cannot be found."""
        values, before = self.cube.values[kriging.layer], self.found.get(kriging.layer)
        level = values[kriging.observed].mean() if self.cube.has_level else 0.0
        rows = np.vstack([values - level, columns])
        freedom = kriging.n - len(kriging.data.trend.coefficients)
        model = before.model if before else self.typical or self.alone.models[kriging.layer]
        try:
            if before:
                first = before.coefficients.values
            else:
                first = _ridge(kriging.gram(model, rows), shares**2, freedom)[0]
            residual = values - mix(first, columns)
            model = kriging.fit(residual, self.template, completed(self.template, model))
            gram = kriging.gram(model, rows)
            coefficients, covariance = _ridge(gram, shares**2, freedom)
        except (FieldfitError, np.linalg.LinAlgError):
            return None
        spread = np.sqrt(np.maximum(gram.diagonal()[1:], 1e-300))
        return Coefficients(
            coefficients, covariance, gram[1:, 1:] / np.outer(spread, spread), model
        )

    def _regress(self, step: Hashable, keep: bool, layer: int) -> Regression | None:
        kriging, cube = self.alone.krigings[layer], self.cube
        known, gaps = cube.parameters.get, kriging.gaps
        predictors, shares = known((step, layer, "predictors"), lambda: self._predictors(kriging))
        if not len(predictors):
            return None
        columns = self._columns(layer, predictors)
        centres = known(
            (step, layer, "centres"), lambda: columns[:, cube.needed].mean(axis=1) * cube.has_level
        )
        columns -= centres[:, None]
        found = known((step, layer), lambda: self._estimate(kriging, columns, shares))
        if found is None:
            return None
        pattern = mix(found.values, columns)
        model, trend = kriging.planned(
            step,
            found.model,
            cube.values[layer] - pattern,
            lambda rest: kriging.fit(rest, self.template, found.model),
        )
        pattern += trend
        residual, missed = cube.values[layer] - pattern, None
        fill = pattern[gaps] + kriging.krige(model, residual[None], gaps, 1e-3)[0]
        if keep:
            missed = kriging.unexplained(step, model, columns, gaps, ROUGH * 3 // 4)[0]
            missed = missed.astype(np.float32)
        return Regression(predictors, found, model, fill, residual, missed)

    def _typical(self, layers: Sequence[int]) -> Model | None:
        """The model of the fullest layer's residual, which gives the others a start."""
        fullest = max(layers, key=lambda k: self.alone.krigings[k].n)
        found = self._regress((self.name, "start"), False, fullest)
        return found.model if found else None

    def sweep(self, layers: Sequence[int], keep: bool = False) -> None:
        """One pass. With `keep`, another may follow it."""
        step = self.name, self.passes
        if layers and self.typical is None:
            self.typical = self.cube.parameters.get(step, lambda: self._typical(layers))
        results = side_by_side(functools.partial(self._regress, step, keep), layers)
        for layer, found in zip(layers, results, strict=True):
            if found:
                self.found[layer] = found
                self.mean[layer, self.alone.krigings[layer].gaps] = found.fill
        self.passes += 1

    def run(self, quick: bool) -> None:
        """With a first pass before the last, unless it must be `quick`."""
        if not quick and (first := self.cube.parameters.get(self.name, self._in_first_pass)):
            self.sweep(first, keep=True)
        self.sweep([k for k in self.alone.krigings if self.cube.to_fill[k]])

    def _in_first_pass(self) -> list[int]:
        """The layers with gaps, if those are often gaps in others too, so that fills matter."""
        cube, krigings = self.cube, self.alone.krigings
        holed = [k for k, one in krigings.items() if one.gaps.any()]
        if MOST_PREDICTORS * sum(int(krigings[k].gaps.sum()) for k in holed) > _MOST_KEPT:
            return []
        missing = (cube.needed & ~cube.observed[list(krigings)]).sum(axis=0)
        wanted = cube.wanted[holed].sum(axis=0)
        return holed if wanted @ (missing - 1) > 0.05 * wanted.sum() * (len(krigings) - 1) else []

    def pattern(self, step: Hashable, layer: int) -> Array:
        """Over the support, what the other layers explain of this one, with its trend."""
        explained: Array = np.zeros(self.mean.shape[1])
        if found := self.found.get(layer):
            explained = mix(found.coefficients.values, self.alone.mean[found.predictors])
        rest = self.mean[layer] - explained
        return explained + self.alone.krigings[layer].least_squares_trend(step, rest)
