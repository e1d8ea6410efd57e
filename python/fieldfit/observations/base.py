"""The observed values of a field, checked, with the trend taken out."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fieldfit._support.algebra import mix
from fieldfit._support.caching import cached_property
from fieldfit._support.checks import Array, Indices, Mask
from fieldfit.errors import InputError
from fieldfit.models import Treatment
from fieldfit.observations.effects import Effects
from fieldfit.observations.labelling import Labelling
from fieldfit.observations.trend import (
    Trend,
    frequencies,
    is_line,
    period_of,
    periodic_terms,
    regressors_at,
)
from fieldfit.sites import Design, Grid, Points, Sites
from fieldfit.sites.ground import Ground

_MOST_KEPT = 2**23  # numbers of a basis with regressors, which is slow to make again


@dataclass(frozen=True, eq=False)
class Observations:
    design: Design
    residuals: Array
    """The residuals of ordinary least squares, for each site of the design."""
    trend: Trend
    source: Design
    """The sites as the user gave them. `design` differs if they are points on a lattice."""
    order: Indices | slice
    """The design's sites among the source's."""
    labels: Any
    """The `Labelling` that came with the values. Higher layers get their own type back."""
    covariates: Array | None
    """The covariates, as rows in the shape of the source's sites."""
    described: tuple[Any, ...] = ()
    """The covariates' descriptions, each with a `name` and a `size` in rows."""
    waves: tuple[float, ...] = ()
    """The frequencies of the trend's cycles."""
    effects: Effects | None = None
    """The shrunk effects, through which the covariates then act instead of through `trend`. The
    residuals lack what their coefficients explain.
    """
    history: Array | None = None
    """A series' covariates at other times, for the lags, with those times as a first row."""
    ground: Ground | None = None
    """Any barriers, or a mask that may serve as such. They count once the design has them too."""
    censored: Mask | None = None
    """In the shape of the source's sites, the values that are only upper limits."""
    _basis: Array | None = dataclasses.field(default=None, init=False, repr=False)

    @property
    def n(self) -> int:
        return self.design.n

    @property
    def field(self) -> Any:
        """The sites and their labels, without the values."""
        return self.labels.field_on(self.source.sites)

    @property
    def periods(self) -> list[float]:
        """The periods of the trend's cycles, without its lines."""
        terms = periodic_terms(self.trend.kind)
        return [period_of(one, self.labels) for one in terms if not is_line(one)]

    @property
    def has_rough_trend(self) -> bool:
        """Whether the trend has covariates or cycles. These can be rougher than the field, and then
        the error of ordinary least squares leaves a roughness that is not the field's.
        """
        return bool(self.waves) or (self.covariates is not None and self.effects is None)

    def regressors(
        self, at: Design, covariates: Array | None, limits: Array | None = None
    ) -> Array:
        """Give the trend's regressors at some sites, given any covariates in their shape."""
        rows = regressors_at(self.trend.kind, self.waves, at, limits)
        if covariates is None or self.effects:
            return rows
        return np.vstack([covariates[:, at.mask], rows])

    def features_at(self, effects: Effects, at: Design, covariates: Array | None) -> Array:
        """Give some effects' features at some sites. Lags reach back into the data's covariates."""
        if not effects.parts:
            return np.empty((0, at.n))
        assert covariates is not None and self.covariates is not None
        if not effects.need_times:
            return effects.features(covariates[:, at.mask])
        times, wanted = at.sites.coords[:, 0], np.flatnonzero(at.mask)
        if at.sites is not self.source.sites:
            times = np.append(times, self.source.sites.coords[:, 0])
            covariates = np.hstack([covariates, self.covariates])
        if self.history is not None:
            times = np.append(times, self.history[0])
            covariates = np.hstack([covariates, self.history[1:]])
        return effects.features(covariates, times)[:, wanted]

    def features(self, effects: Effects) -> Array:
        """Give some effects' features at each site of the design."""
        return self.features_at(effects, self.source, self.covariates)[:, self.order]

    @cached_property
    def shrunk(self) -> Array:
        """The features of the shrunk effects, at each site of the design."""
        return self.features(self.effects) if self.effects else np.empty((0, self.n))

    @property
    def explained(self) -> Array | float:
        """The part of the values that the effects explain."""
        return mix(self.effects.coefficients, self.shrunk) if self.effects else 0.0

    @property
    def coefficients(self) -> Array:
        """The coefficients of the trend's basis, and then those of any effects."""
        return np.append(self.trend.coefficients, self.effects.coefficients if self.effects else [])

    def basis(self) -> Array:
        if self._basis is not None:
            return self._basis
        basis = self.trend.basis(self.regressors(self.source, self.covariates)[:, self.order])
        if len(basis) > 1 and basis.size <= _MOST_KEPT:
            vars(self)["_basis"] = basis
        return basis

    def vectors(self) -> Array:
        """Stack the residuals and then the trend's basis, as rows."""
        return np.vstack([self.residuals, self.basis()])

    def spread(self, values: Array) -> Array:
        """Lay out values per site of the design in the shape of the user's sites."""
        ordered = np.empty_like(values)
        ordered[self.order] = values
        return self.source.spread(ordered)

    def with_values(self, values: Array) -> "Observations":
        """Replace the values per site of the design, and fit the same kind of trend to them."""
        y = values - self.explained
        regressors = self.regressors(self.source, self.covariates)[:, self.order]
        trend = Trend.remove(self.trend.kind, regressors, y, len(self.waves))
        return dataclasses.replace(self, trend=trend, residuals=y)

    def with_effects(self, effects: Effects | None) -> "Observations":
        if effects is self.effects:
            return self
        return dataclasses.replace(self, effects=effects).with_values(self.values())

    def with_history(self, sites: Sites, covariates: Array | None) -> "Observations":
        """Add the covariates at other times to the history, if this is a series."""
        if covariates is None or sites.dimension != 1 or sites is self.source.sites:
            return self
        history = np.vstack([sites.coords.T, covariates])
        other = dataclasses.replace(
            self, history=history if self.history is None else np.hstack([self.history, history])
        )
        return other.with_values(self.values()) if self.effects else other

    def transformed(self, treatment: Treatment, exact: Array) -> "Observations":
        """Put the values and their noise on the model's scale, and among any barriers.

        `exact` are the values in the shape of the sites, since a root would magnify any rounding.
        """
        data = self.among(self.ground) if treatment.barriers else self
        if treatment.power is None:
            return data
        values = exact[self.source.mask][self.order]
        data = data.with_values(treatment.forward(values))
        noise = self.design.noise
        return data if noise is None else data.with_noise(treatment.noise(values, noise))

    def with_noise(self, noise: Array) -> "Observations":
        design = dataclasses.replace(self.design, noise=noise)
        source = dataclasses.replace(self.source, noise=self.spread(noise)[self.source.mask])
        return dataclasses.replace(self, design=design, source=source)

    def among(self, ground: Ground | None) -> "Observations":
        """Let correlation go round the barriers of this ground."""
        if ground is self.design.ground:
            return self
        design = dataclasses.replace(self.design, ground=ground)
        return dataclasses.replace(self, design=design, ground=ground)

    def values(self) -> Array:
        return self.residuals + mix(self.trend.coefficients, self.basis()) + self.explained

    def with_trend(self, kind: str) -> "Observations":
        return self if kind == self.trend.kind else self._rebuilt(self.source, (), kind)

    def restricted(self, keep: Mask) -> "Observations":
        """Keep the observations where `keep`, in the shape of the user's sites, is true."""
        return self._rebuilt(
            Design(self.source.sites, keep & self.source.mask), (), self.trend.kind
        )

    def cropped(self, window: tuple[slice, ...]) -> "Observations":
        """Keep the observations in a window of a grid."""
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
        waves = self.waves if kind == self.trend.kind else None
        rebuilt = assemble(
            source, y, kind, self.labels, covariates, self.effects, waves, self.history
        )
        ground, censored = self.ground, None if self.censored is None else self.censored[window]
        if window and ground and ground.lattice == self.source.sites:
            ground = ground.part(window)
        rebuilt = dataclasses.replace(
            rebuilt, described=self.described, ground=ground, censored=censored
        )
        return rebuilt.among(ground) if self.design.ground else rebuilt


def assemble(
    source: Design,
    y: Array,
    kind: str,
    labels: Labelling,
    covariates: Array | None,
    effects: Effects | None = None,
    waves: tuple[float, ...] | None = None,
    history: Array | None = None,
) -> Observations:
    """Make observations from the values `y` at the source's sites. `y` is overwritten."""
    waves = frequencies(kind, source, labels) if waves is None else waves
    if covariates is not None and (missing := np.isnan(covariates).any(axis=0) & source.mask).any():
        raise InputError(f"the covariates are missing at {missing.sum():,} of the observed sites")
    design, order = source.on_lattice() or (source, slice(None))
    unfitted = Trend(kind, *np.empty((3, 0)))
    data = Observations(
        design, y, unfitted, source, order, labels, covariates, (), waves, effects, history
    )
    if effects:
        y -= mix(effects.coefficients, data.features_at(effects, source, covariates))
    trend = Trend.remove(kind, data.regressors(source, covariates), y, len(waves))
    return dataclasses.replace(data, residuals=y[order], trend=trend)


def coincident_rows(observations: Observations) -> tuple[int, int] | None:
    """Find two of the user's rows whose points all but coincide, and have no known noise."""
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
