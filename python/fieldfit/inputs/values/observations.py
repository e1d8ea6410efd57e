"""The observed values of a field, checked, with the trend taken out."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fieldfit._support.algebra import mix
from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.errors import InputError
from fieldfit.inputs.field import Field, Labels
from fieldfit.inputs.matching import on_sites
from fieldfit.inputs.values.covariates import Covariate, read_covariates, warn_of_lacking
from fieldfit.inputs.values.extremes import check_extremes, extremes_of, refuse_infinity
from fieldfit.inputs.values.naming import name_values
from fieldfit.inputs.values.trend import Trend, check_kind, frequencies, regressors_at
from fieldfit.models import Treatment
from fieldfit.sites import Design, Grid, Points


@dataclass(frozen=True, eq=False)
class Observations:
    design: Design
    residuals: Array
    """Per site of the design, after ordinary least squares."""
    trend: Trend
    source: Design
    """The same sites as the user gave them. `design` differs if they are points on a lattice."""
    order: Indices | slice
    """The design's sites among the source's."""
    labels: Labels
    covariates: Array | None
    """Rows in the shape of the source's sites."""
    described: tuple[Covariate, ...] = ()
    """What those came from."""
    waves: tuple[float, ...] = ()
    """The frequencies of the trend's cycles."""

    @property
    def n(self) -> int:
        return self.design.n

    @property
    def field(self) -> Field:
        """The sites and their labels, without the values."""
        return Field.empty(self.source.sites, self.labels)

    def regressors(self, at: Design, covariates: Array | None) -> Array:
        """The trend's regressors at some sites, given any covariates in the shape of those."""
        return _regressors(self.trend.kind, self.waves, at, covariates)

    def basis(self) -> Array:
        return self.trend.basis(self.regressors(self.source, self.covariates)[:, self.order])

    def vectors(self) -> Array:
        """The residuals and then the trend's basis, as rows."""
        return np.vstack([self.residuals, self.basis()])

    def spread(self, values: Array) -> Array:
        """Values per site of the design, in the shape of the user's sites."""
        ordered = np.empty_like(values)
        ordered[self.order] = values
        return self.source.spread(ordered)

    def with_values(self, values: Array) -> "Observations":
        """The same sites and kind of trend, with other values per site of the design."""
        y = values.copy()
        regressors = self.regressors(self.source, self.covariates)[:, self.order]
        return dataclasses.replace(
            self, trend=Trend.remove(self.trend.kind, regressors, y), residuals=y
        )

    def transformed(self, treatment: Treatment, exact: Array) -> "Observations":
        """On the model's scale.

        `exact` are the values in the shape of the sites, since a root would magnify any rounding.
        """
        if treatment.power is None:
            return self
        values = exact[self.source.mask][self.order]
        result = self.with_values(treatment.forward(values))
        if self.design.noise is None:
            return result
        noise = treatment.noise(values, self.design.noise)
        design = dataclasses.replace(self.design, noise=noise)
        source = dataclasses.replace(self.source, noise=self.spread(noise)[self.source.mask])
        return dataclasses.replace(result, design=design, source=source)

    def values(self) -> Array:
        return self.residuals + mix(self.trend.coefficients, self.basis())

    def with_trend(self, kind: str) -> "Observations":
        return self if kind == self.trend.kind else self._rebuilt(self.source, (), kind)

    def restricted(self, keep: Mask) -> "Observations":
        """Those that lie where `keep`, in the shape of the user's sites, is true."""
        return self._rebuilt(
            Design(self.source.sites, keep & self.source.mask), (), self.trend.kind
        )

    def cropped(self, window: tuple[slice, ...]) -> "Observations":
        """Those in a window of a grid."""
        assert isinstance(self.source.sites, Grid)
        return self._rebuilt(
            Design(self.source.sites.part(window), self.source.mask[window]),
            window,
            self.trend.kind,
        )

    def _rebuilt(self, source: Design, window: tuple[slice, ...], kind: str) -> "Observations":
        if self.design.noise is not None:
            source = dataclasses.replace(
                source, noise=self.spread(self.design.noise)[window][source.mask]
            )
        covariates = None if self.covariates is None else self.covariates[(slice(None), *window)]
        y = self.spread(self.values())[window][source.mask]
        rebuilt = assemble(source, y, kind, self.labels, covariates)
        return dataclasses.replace(rebuilt, described=self.described)


def _regressors(kind: str, waves: tuple[float, ...], at: Design, covariates: Array | None) -> Array:
    return regressors_at(kind, waves, at) if covariates is None else covariates[:, at.mask]


def assemble(
    source: Design, y: Array, kind: str, labels: Labels, covariates: Array | None
) -> Observations:
    waves = frequencies(kind, source, labels)
    regressors = _regressors(kind, waves, source, covariates)
    if (missing := np.isnan(regressors).any(axis=0)).any():
        raise InputError(f"the covariates are missing at {missing.sum():,} of the observed sites")
    trend = Trend.remove(kind, regressors, y)
    found = source.on_lattice() if source.n > 1 else None
    design, order = found or (source, slice(None))
    return Observations(design, y[order], trend, source, order, labels, covariates, (), waves)


def checked_noise(noise: Array, observed: Mask) -> Array:
    """At the observed sites."""
    own = noise[observed]
    if not (np.isfinite(own) & (own >= 0)).all():
        raise InputError("noise must be a finite variance, at least 0, at every observed site")
    return own


def observe(field: Field, trend: Any = "constant", noise: Any = None) -> Observations:
    mask = ~np.isnan(field.values)
    y = field.values[mask]
    if not y.size:
        raise InputError(f"all {field.values.size:,} values are missing")
    extremes = extremes_of(y)
    refuse_infinity(field, extremes)
    check_extremes(extremes)
    if noise is not None:
        noise = checked_noise(on_sites("noise", noise, field, whole=False), mask)
    source = Design(field.sites, mask, noise)
    if isinstance(trend, str) or trend is None:
        return assemble(source, y, check_kind(trend), field.labels, None)
    described, rows = read_covariates(trend, field, mask)
    lacking = mask & np.isnan(rows).any(axis=0)
    if lacking.any():
        rest = mask & ~lacking
        names = name_values(field.labels, field.sites, field.values, lacking)
        warn_of_lacking(int(lacking.sum()), int(rest.sum()), names)
        source = Design(field.sites, rest, None if noise is None else noise[rest[mask]])
        y = field.values[rest]
    observations = assemble(source, y, "covariates", field.labels, rows)
    return dataclasses.replace(observations, described=described)


def coincident_rows(observations: Observations) -> tuple[int, int] | None:
    """Two of the user's rows whose points all but coincide, and have no noise of their own."""
    design = observations.design
    if not isinstance(design.sites, Points) or design.n < 2:
        return None
    exact = np.arange(design.n) if design.noise is None else np.flatnonzero(design.noise == 0)
    coords = design.coords[exact]
    if len(coords) < 2:
        return None
    # Random sites come this close once in a thousand designs.
    limit = design.spacing * min(1e-5, (1e-3 / design.n) ** (1 / design.dimension))
    tree = scipy.spatial.KDTree(coords, balanced_tree=False)
    distances, others = tree.query(coords, 2, distance_upper_bound=limit)
    if not (close := np.flatnonzero(np.isfinite(distances[:, 1]))).size:
        return None
    first, second = sorted(np.flatnonzero(design.mask)[exact[others[close[0]]]].tolist())
    return first, second
