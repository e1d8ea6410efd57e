"""The mean of the field: zero, constant, linear in the coordinates, or linear in covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit._support.algebra import inner, mix
from fieldfit._support.checks import Array
from fieldfit.errors import InputError
from fieldfit.inputs.field import Labels

KINDS = ("zero", "constant", "linear")


def read_covariates(covariates: Any, shape: tuple[int, ...], labels: Labels) -> Array:
    """One covariate, several along a last axis, or a list or mapping of them, as rows."""
    if isinstance(covariates, Mapping):
        covariates = list(covariates.values())
    if isinstance(covariates, list | tuple) and all(
        hasattr(one, "shape") and np.size(one) > 1 for one in covariates
    ):
        rows = [labels.unwrap("a covariate", one) for one in covariates]
    else:
        array = labels.unwrap("the covariates", covariates)
        last = array.shape[:-1] == shape
        rows = (
            list(np.moveaxis(array, -1, 0))
            if last
            else list(array)
            if array.shape[1:] == shape
            else [array]
        )
    for row in rows:
        if row.shape != shape:
            raise InputError(f"a covariate has shape {row.shape}, and its sites {shape}")
        if np.isinf(row).any():
            raise InputError("a covariate holds infinity")
    if not rows:
        raise InputError('there are no covariates; use trend="constant"')
    return np.array(rows)


@dataclass(frozen=True, eq=False)
class Trend:
    """A basis that is orthonormal on the data's sites, with the least-squares coefficients.

    Regressors are the coordinates or the covariates, as rows. An intercept always comes with
    them, and those that add nothing are dropped.
    """

    kind: str
    centre: Array
    rotation: Array
    coefficients: Array

    @classmethod
    def remove(cls, kind: str, regressors: Array, y: Array) -> "Trend":
        """Fit by ordinary least squares, and leave the residuals in `y`."""
        centre = regressors.mean(axis=1)
        centred = regressors - centre[:, None]
        spread = np.sqrt(np.einsum("in,in->i", centred, centred) / len(y))
        spread[spread <= 1e-13 * abs(centre)] = np.inf
        centred /= spread[:, None]
        values, vectors = np.linalg.eigh(inner(centred, centred) / len(y))
        kept = values > 1e-12
        rotation = (vectors[:, kept] / np.sqrt(values[kept])).T
        coefficients = []
        if kind != "zero":
            coefficients.append(float(y.mean()))
            y -= coefficients[0]
        for row in mix(rotation, centred):
            coefficients.append(float(np.einsum("n,n->", row, y)) / len(y))
            y -= coefficients[-1] * row
        return cls(kind, centre, rotation / spread, np.array(coefficients))

    def basis(self, regressors: Array) -> Array:
        ones = np.ones((int(self.kind != "zero"), regressors.shape[1]))
        return np.vstack([ones, mix(self.rotation, regressors - self.centre[:, None])])

    def in_regressors(self, coefficients: Array) -> Array:
        """Coefficients of the basis as an intercept and one slope for each regressor."""
        if self.kind == "zero":
            return coefficients
        slopes = coefficients[1:] @ self.rotation
        return np.concatenate([[coefficients[0] - slopes @ self.centre], slopes])
