"""Pictures of data, fills and fits. Each function returns its matplotlib figure."""

import contextlib
import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fieldfit.checks import Array, one_of
from fieldfit.errors import FieldfitError, InputError
from fieldfit.estimators import CgemEv
from fieldfit.estimators.empirical import empirical_variogram
from fieldfit.extras import require
from fieldfit.filling import Filled
from fieldfit.fitting import energy_curve
from fieldfit.inputs import Field, as_field
from fieldfit.inputs.field import is_labelled
from fieldfit.inputs.placement import Placement
from fieldfit.prediction.kriging import Prediction
from fieldfit.prediction.validation import Z95, Validation
from fieldfit.report import brief, parameter_units
from fieldfit.result import Fit
from fieldfit.sites import Grid, Sites
from fieldfit.solvers import running
from fieldfit.solvers.sampling import Sampler

__all__ = [
    "data",
    "estimating_function",
    "likelihood_surface",
    "maps",
    "overview",
    "residuals",
    "variogram",
]


def _figure(width: float, height: float) -> Any:
    return require("matplotlib.pyplot", "plot").figure(
        figsize=(width, height), layout="constrained"
    )


def _axes(ax: Any) -> Any:
    return _figure(5.5, 4).add_subplot() if ax is None else ax


def _label(name: str, units: str | None) -> str:
    return f"{name} ({units})" if units and units not in name else name


@dataclasses.dataclass
class _Layer:
    """Values with coordinates to draw them at: axes of a raster, or one per value."""

    values: Array
    coordinates: list[Any]
    names: list[str]
    label: str
    geographic: bool = False

    @classmethod
    def of(cls, field: Field) -> "_Layer":
        labels, label = field.labels, _label(field.labels.name or "value", field.labels.units)
        if isinstance(labels, Placement):  # as in the file: degrees, or dates
            given = labels.coordinates
            names = [_label(one.name, one.units) for one in given]
            return cls(
                labels.from_sites(field.values),
                [one.values for one in given],
                names,
                label,
                labels.frame.is_geographic,
            )
        if isinstance(field.sites, Grid):  # like imshow: the first axis runs upwards
            axes = list(np.ix_(*field.sites.axes))[::-1]
            return cls(field.values, axes, [f"axis {k}" for k in range(len(axes))][::-1], label)
        return cls(
            field.values,
            list(field.sites.coords.T),
            ["x", "y", "z"][: field.sites.dimension],
            label,
        )

    def flat(self) -> list[Any]:
        arrays = np.broadcast_arrays(*self.coordinates, self.values)
        order = np.argsort(arrays[0], axis=None, kind="stable")
        return [array.ravel()[order] for array in arrays]

    def draw(self, ax: Any, label: str, **colours: Any) -> None:
        arrays = np.broadcast_arrays(*self.coordinates, self.values)
        x, y, *depth, values = (np.squeeze(array) for array in arrays)
        if depth and values.ndim == 3:  # the middle layer of a volume
            axis = int(np.argmax([np.ptp(depth[0], axis=k).max() for k in range(3)]))
            x, y, values = (
                np.take(array, values.shape[axis] // 2, axis) for array in (x, y, values)
            )
        if values.ndim == 2:
            drawn = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)
        else:
            drawn = ax.scatter(
                x, y, c=values, s=np.clip(2e4 / values.size, 1, 30), linewidths=0, **colours
            )
        stretch = 1 / math.cos(math.radians(np.mean(y))) if self.geographic else 1
        ax.set(xlabel=self.names[0], ylabel=self.names[1], aspect=stretch, facecolor="0.88")
        ax.locator_params(nbins=4)
        ax.figure.colorbar(drawn, cax=ax.inset_axes([1.03, 0, 0.04, 1]), label=label)


def _series(ax: Any, data: _Layer, mean: _Layer, std: _Layer | None) -> None:
    x, centre = mean.flat()
    if std:
        margin = Z95 * std.flat()[1]
        ax.fill_between(
            x,
            centre - margin,
            centre + margin,
            alpha=0.3,
            color="C1",
            linewidth=0,
            label="95% interval",
        )
    ax.plot(x, centre, color="C1", linewidth=1, label="fill")
    ax.plot(*data.flat(), ".", color="C0", markersize=2, label="data")
    ax.set(xlabel=data.names[0], ylabel=data.label)
    ax.legend()


def maps(
    values: Any,
    filled: Prediction,
    *,
    sites: Sites | None = None,
    at: Any = None,
    figure: Any = None,
) -> Any:
    """The data, the fill and its standard deviation; for a series, one plot with a band.

    `filled` is from `fill` or `predict`, with `at` if that was given there.
    """
    if sites is None and isinstance(filled, Filled) and filled.fit and not is_labelled(values):
        sites = filled.fit.sites
    source = as_field(values, sites)
    places, labels = (source.sites, source.labels) if at is None else source.labels.locate(at)

    def layer_of(result: Any) -> _Layer:
        return _Layer.of(Field(labels.unwrap("the fill", result), places, labels))

    data, mean = _Layer.of(source), layer_of(filled.mean)
    std = None if filled.std is None else layer_of(filled.std)
    if len(data.coordinates) == 1:
        figure = figure or _figure(10, 3.5)
        _series(figure.add_subplot(), data, mean, std)
        return figure
    shape = np.ptp(mean.coordinates[1]) / (np.ptp(mean.coordinates[0]) or 1)
    figure = figure or _figure(13, float(np.clip(3.2 * shape, 1.5, 5.5)) + 0.9)
    low, high = np.nanpercentile(data.values, [0.5, 99.5])
    panels = [
        ("Data", data, {"vmin": low, "vmax": high}),
        ("Fill", mean, {"vmin": low, "vmax": high}),
    ]
    panels += [("Standard deviation", std, {"vmin": 0, "cmap": "magma"})] if std else []
    for ax, (title, layer, colours) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        layer.draw(ax, data.label, **colours)
        ax.set_title(title)
    return figure


def variogram(
    fit: Fit,
    *,
    bins: int = 20,
    max_distance: float | None = None,
    replicates: int = 40,
    ax: Any = None,
) -> Any:
    """The empirical variogram, the model's, and a band for 90% of fields simulated from the model.

    An anisotropic model is shown along and across its long axis.
    """
    ax, model, data = _axes(ax), fit.model, fit._observations
    design, units = data.design, parameter_units(fit)
    views: list[tuple[str, float | None, float]] = [("", None, 1.0)]
    if model.ratio != 1:
        angle = model.known("angle")
        views = [
            (f", along {angle:.0f}°", angle, 1.0),
            (", across", angle + 90, model.known("ratio")),
        ]
    floor = model.known("nugget") + (0 if design.noise is None else design.noise.mean())
    with running(*fit._settings):
        sampler, rng = Sampler(model, design), np.random.default_rng(0)
        fields = (
            data.with_values(one).residuals
            for _ in range(0, replicates, 2)
            for one in sampler.draw(rng, 2)
        )
        curves = [
            [
                empirical_variogram(design, y, bins, max_distance, direction, 15)
                for _, direction, _ in views
            ]
            for group in ([data.residuals], fields)
            for y in group
        ]
    for k, (name, _, shrink) in enumerate(views):
        seen, colour = curves[0][k], f"C{k}"
        if replicates:
            band = np.percentile([curve[k].semivariance for curve in curves[1:]], [5, 95], axis=0)
            ax.fill_between(
                seen.distance,
                *band,
                alpha=0.2,
                color=colour,
                linewidth=0,
                label=None if k else "90% of simulations",
            )
        distance = np.linspace(0, seen.distance.max(initial=0), 200)
        ax.plot(
            distance,
            floor + model.known("variance") * (1 - model.correlation(distance * shrink)),
            color=colour,
            label=f"model{name}",
        )
        ax.plot(
            seen.distance, seen.semivariance, "o", color=colour, markersize=4, label=f"data{name}"
        )
    ax.set(
        xlabel=_label("distance", units["range"]),
        ylabel=_label("semivariance", units["variance"]),
        xlim=0,
        ylim=0,
    )
    ax.set_title(brief(model), fontsize="small", wrap=True)
    ax.legend(fontsize="small")
    return ax.figure


def estimating_function(fit: Fit, ranges: ArrayLike | None = None, *, ax: Any = None) -> Any:
    """CGEM-EV's equation against the range, at the fit's nugget, with the estimate marked."""
    ax, model, recipe = _axes(ax), fit.model, fit._recipe
    lengths = (
        model.known("range") * np.geomspace(1 / 10, 10, 15)
        if ranges is None
        else np.asarray(ranges, float)
    )
    method = recipe.method if isinstance(recipe.method, CgemEv) else CgemEv()
    recipe = dataclasses.replace(
        recipe, template=model.replace(range=None, variance=recipe.template.variance), method=method
    )
    with running(*fit._settings):
        ax.semilogx(
            lengths,
            energy_curve(fit._observations, recipe, lengths),
            ".-",
            label="estimating function",
        )
    ax.axhline(0, color="0.5", linewidth=0.8)
    what = "root" if fit.method == "cgem-ev" else f"{fit.method} estimate"
    ax.axvline(model.range, color="C1", linestyle="--", label=f"{what}: {model.range:.4g}")
    ax.set(
        xlabel=_label("range", parameter_units(fit)["range"]),
        ylabel="log(energy / expected energy)",
    )
    ax.legend()
    return ax.figure


def likelihood_surface(
    fit: Fit, y: str = "variance", *, hold: str = "microergodic", points: int = 13, ax: Any = None
) -> Any:
    """The log-likelihood against the range and `y`, "variance" or "nugget" (Tang 2021, figure 3).

    Against the nugget, `hold` says what stays put: "microergodic" or "variance".
    """
    one_of("y", y, ("variance", "nugget"))
    one_of("hold", hold, ("microergodic", "variance"))
    ax, model, power = _axes(ax), fit.model, 2 * fit.model.smoothness
    factors = np.geomspace(1 / 3, 3, points)
    ranges = model.known("range") * factors
    ridge = model.known("variance") * factors**power
    width = (
        max(4 * fit.stderr.get("nugget", 0), 0.2 * model.known("nugget")) if y == "nugget" else 0
    )
    nuggets = np.linspace(
        max(0, model.known("nugget") - width),
        model.known("nugget") + (width or 0.01 * ridge[points // 2]),
        points,
    )
    # The ridge is narrow, so the mesh follows it, and is finest along it.
    heights = (
        np.outer(np.exp(np.linspace(-1, 1, points) ** 3), ridge)
        if y == "variance"
        else np.outer(nuggets, np.ones(points))
    )
    surface = np.full(heights.shape, np.nan)
    for row, column in itertools.product(range(points), repeat=2):
        trial = model.replace(
            range=ranges[column],
            variance=ridge[column] if hold == "microergodic" else model.variance,
        )
        with contextlib.suppress(FieldfitError):  # a singular corner stays blank
            surface[row, column] = fit.loglik_at(trial.replace(**{y: heights[row, column]}))
    drop = np.maximum(np.nanmax(surface) - surface, 0)
    levels = [0, 1, 3, 10, 30, 100, 300, 1000]
    norm = require("matplotlib.colors", "plot").BoundaryNorm(levels, 256, extend="max")
    drawn = ax.contourf(
        np.broadcast_to(ranges, heights.shape),
        heights,
        drop,
        levels,
        norm=norm,
        cmap="viridis_r",
        extend="max",
    )
    ax.figure.colorbar(drawn, ax=ax, label="log-likelihood below the highest")
    ax.plot(model.range, model.known(y), "+", color="red", markersize=10, label="estimate")
    units = parameter_units(fit)
    ax.set(
        xscale="log",
        yscale="log" if y == "variance" else "linear",
        xlabel=_label("range", units["range"]),
        ylabel=_label(y, units[y]),
    )
    ax.xaxis.set(
        minor_formatter="", major_formatter="{x:.3g}", ticks=ranges[:: max(1, points // 4)]
    )
    ax.legend()
    return ax.figure


def residuals(validation: Validation | Fit, *, figure: Any = None) -> Any:
    """Standardised cross-validation errors: a histogram and a normal quantile plot."""
    scores = validation.cross_validate() if isinstance(validation, Fit) else validation
    if not isinstance(scores, Validation):
        raise InputError(f"residuals takes a Fit or a Validation, not a {type(scores).__name__}")
    figure, z = figure or _figure(9, 3.6), scores.standardised
    left, right = figure.subplots(1, 2)
    grid = np.linspace(-5, 5, 201)
    left.hist(
        np.clip(z, -5, 5), np.linspace(-5, 5, 41), density=True, alpha=0.7, label="cross-validation"
    )
    left.plot(grid, np.exp(-(grid**2) / 2) / math.sqrt(2 * math.pi), label="standard normal")
    left.set(
        xlabel="error / standard deviation",
        ylabel="density",
        title=f"95% intervals cover {scores.coverage:.1%}",
    )
    left.legend(fontsize="small")
    shares = (np.arange(min(len(z), 400)) + 0.5) / min(len(z), 400)
    right.plot(scipy.special.ndtri(shares), np.quantile(z, shares), ".")
    right.axline((0, 0), slope=1, color="C1")
    right.set(
        xlabel="normal quantile",
        ylabel="quantile of the standardised errors",
        title=f"RMSE {scores.rmse:.3g}, CRPS {scores.crps:.3g}",
    )
    return figure


def data(values: Any, *, sites: Sites | None = None, ax: Any = None) -> Any:
    """A map of a field, or a plot of a series."""
    ax, layer = _axes(ax), _Layer.of(as_field(values, sites))
    if len(layer.coordinates) == 1:
        ax.plot(*layer.flat(), ".", markersize=2)
        ax.set(xlabel=layer.names[0], ylabel=layer.label)
    else:
        layer.draw(ax, layer.label)
    return ax.figure


def overview(fit: Fit) -> Any:
    """The data beside their variogram."""
    left, right = _figure(11, 4.2).subplots(1, 2)
    seen = fit._observations
    data(Field(seen.spread(seen.values()), fit.sites, seen.labels), ax=left)
    return variogram(fit, replicates=40 if fit.n < 10**6 else 10, ax=right)
