"""The mean of the field: zero, constant, linear in the coordinates, or linear in covariates."""

from dataclasses import dataclass

import numpy as np

from fieldfit._support.algebra import inner, mix
from fieldfit._support.checks import Array

KINDS = ("zero", "constant", "linear")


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
