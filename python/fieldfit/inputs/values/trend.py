"""The mean of the field: zero, constant, linear in the coordinates or in covariates, or cycles."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit._support.algebra import inner, mix
from fieldfit._support.checks import Array, positive
from fieldfit.errors import InputError
from fieldfit.inputs.coordinates.placement import Placement
from fieldfit.inputs.field import Labels
from fieldfit.sites import Design

KINDS = ("zero", "constant", "linear")
CYCLES = {"daily": 1.0, "weekly": 7.0, "yearly": 365.2425}
"""Their periods, in days."""
# Enough for the shape of a day or a year. A week needs more, for the days of its weekend.
_HARMONICS = {"daily": 4, "weekly": 21, "yearly": 4}
_FEWEST_STEPS = 2.2  # in the period of a harmonic; at 2 its sine is zero at every site


def has_terms(kind: Any) -> bool:
    """Whether it joins terms by "+": "linear", a cycle's name, or "period 24"."""
    term = rf"(linear|{'|'.join(CYCLES)}|period [\d.]+(e[-+]\d+)?)"
    return isinstance(kind, str) and bool(re.fullmatch(rf"{term}(\+{term})*", kind))


def check_kind(kind: Any) -> str:
    if not isinstance(kind, str) or not (kind in KINDS or has_terms(kind)):
        raise InputError(
            f"trend must be {', '.join(map(repr, KINDS))}, covariates, or for a series cycles such "
            f"as 'daily', 'linear+yearly' or 'period 24', not {kind!r}"
        )
    return kind


def period_of(term: str, labels: Labels) -> float:
    """Of a cycle, in the model's units."""
    if term not in CYCLES:
        return positive("a cycle's period", float(term.partition(" ")[2]))
    axis = labels.frame.axis if isinstance(labels, Placement) else None
    if axis is None:
        raise InputError(f"a {term} cycle needs dates; give its period, as in 'period 24'")
    return axis.from_days(f"a {term} cycle", CYCLES[term])


def frequencies(kind: str, design: Design, labels: Labels) -> tuple[float, ...]:
    """Of the harmonics of a trend's cycles that these sites can resolve."""
    found: dict[float, float] = {}
    for term in (one for one in kind.split("+") if one not in (*KINDS, "covariates")):
        if design.dimension != 1:
            raise InputError(
                f"a trend with a cycle needs a series, not {design.dimension} coordinates"
            )
        period = period_of(term, labels)
        count = min(_HARMONICS.get(term, 4), int(period / design.spacing / _FEWEST_STEPS))
        if not count:
            raise InputError(f"the series has too few values in each {term} cycle to show it")
        found |= {round(k / period * design.spacing, 9): k / period for k in range(1, count + 1)}
    return tuple(found.values())


def regressors_at(kind: str, waves: tuple[float, ...], at: Design) -> Array:
    """As rows: the coordinates if the trend is linear, and a sine and a cosine for each wave."""
    rows = at.coords.T if "linear" in kind.split("+") else np.empty((0, at.n))
    if not waves:
        return rows
    phases = 2 * np.pi * (np.outer(waves, at.coords[:, 0]) % 1)
    return np.vstack([rows, np.sin(phases), np.cos(phases)])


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
