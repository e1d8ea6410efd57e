"""Maps and plots of data and their fills."""

import dataclasses
import math
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, positive
from fieldfit._support.extras import require
from fieldfit.filling.angles import FilledAngles
from fieldfit.filling.filled import Filled
from fieldfit.inputs import Field, as_field
from fieldfit.inputs.coordinates.placement import Placement
from fieldfit.inputs.coordinates.places import Coordinate
from fieldfit.inputs.matching import on_sites
from fieldfit.inputs.reading import locate, source_of
from fieldfit.inputs.spelling.calendars import as_counts, calendar_of
from fieldfit.models.families import is_stretched
from fieldfit.plot.canvas import axes_or_new, new_figure, with_units, wrapped
from fieldfit.prediction.distributions import Prediction
from fieldfit.sites import Grid, Sites

_WIDEST, _TALLEST = 1 / 6, 5  # a map's height over its width; a thinner one is stretched to these
_AMONG_ANGLES = "#b5dba4"  # the colour of gaps, since grey is one of the angles' own
_ARRAY_AXES = {
    1: ["position"],
    2: ["column", "row"],
    3: ["third axis", "second axis", "first axis"],
}


def _drawable(coordinate: Coordinate) -> Any:
    """Convert dates of a model's calendar to years, and durations to days."""
    values, calendar = coordinate.values, calendar_of(coordinate.values)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    if calendar is None or values.dtype.kind == "M":
        return values
    return as_counts(values, "years since 1970-01-01", calendar) + 1970


@dataclasses.dataclass
class _Layer:
    """Values with coordinates to draw them at: axes of a raster, or one per value."""

    values: Array
    coordinates: list[Any]
    names: list[str]
    label: str
    geographic: bool = False
    units: str | None = None

    @classmethod
    def of(cls, field: Field, beside_points: bool = False) -> "_Layer":
        labels, label = field.labels, with_units(field.labels.name or "value", field.labels.units)
        if isinstance(labels, Placement):  # as in the file: degrees, or dates
            given = labels.places.coordinates
            names = [with_units(one.name, one.units) for one in given]
            return cls(
                labels.from_sites(field.values),
                [_drawable(one) for one in given],
                names,
                label,
                labels.frame.is_geographic,
                labels.units,
            )
        if isinstance(field.sites, Grid) and beside_points:
            axes = list(np.ix_(*field.sites.axes))
            return cls(field.values, axes, list("xyz"[: len(axes)]), label)
        if isinstance(field.sites, Grid):  # like imshow: the first axis runs upwards
            axes = list(np.ix_(*field.sites.axes))[::-1]
            return cls(field.values, axes, _ARRAY_AXES[len(axes)], label)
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

    @property
    def aspect(self) -> float:
        """The length of a unit of y over that of x."""
        return 1 / math.cos(math.radians(np.nanmean(self.coordinates[1]))) if self.geographic else 1

    @property
    def shape(self) -> float:
        """The map's true height over its width."""
        width, height = (np.nanmax(one) - np.nanmin(one) for one in self.coordinates[:2])
        return float(self.aspect * height / (width or 1))

    def draw(
        self,
        ax: Any,
        label: str | None,
        extend: str = "neither",
        gaps: str = "0.88",
        **colours: Any,
    ) -> None:
        """Draw the map, with a colour bar if that has a `label`."""
        arrays = np.broadcast_arrays(*self.coordinates, self.values)
        x, y, *depth, values = (np.squeeze(array) for array in arrays)
        if depth and values.ndim == 3:  # the middle layer of a volume
            axis = int(np.argmax([np.diff(depth[0], axis=k).astype(bool).any() for k in range(3)]))
            x, y, values = (
                np.take(array, values.shape[axis] // 2, axis) for array in (x, y, values)
            )
        if values.ndim == 2 and np.isfinite(x + y).all():
            drawn = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)
        else:
            drawn = ax.scatter(
                x, y, c=values, s=np.clip(2e4 / values.size, 1, 30), linewidths=0, **colours
            )
        box = float(np.clip(self.shape, _WIDEST, _TALLEST))
        ax.set(**{"aspect": self.aspect} if box == self.shape else {"box_aspect": box})
        across, along = (18 if short else 40 for short in (box > 2, box < 0.4))
        ax.set(
            xlabel=wrapped(self.names[0], across),
            ylabel=wrapped(self.names[1], along),
            facecolor=gaps,
        )
        ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))  # map coordinates as they are
        ax.locator_params("x", nbins=2 if box > 2 else 4)
        ax.locator_params("y", nbins=4)
        if label is None:
            return
        bar = np.array([0.03, 0.04]) * math.sqrt(box)
        cax = ax.inset_axes([1 + bar[0], 0, bar[1], 1])
        ax.figure.colorbar(drawn, cax=cax, label=wrapped(label, along), extend=extend)


def places_on(field: Field) -> list[Array]:
    """Give where each of a grid's cells is drawn, along each axis of the picture."""
    layer = _Layer.of(field)
    axes = (np.broadcast_to(one, layer.values.shape) for one in layer.coordinates)
    return [field.labels.unwrap("coordinates", np.array(one, float)) for one in axes]


def _panels(count: int, shape: float, figure: Any) -> list[Any]:
    """Make axes for maps of this shape: wide ones one above the other, and four in a square."""
    box = float(np.clip(shape, _WIDEST, _TALLEST))
    columns = 1 if box < 0.45 else 2 if count == 4 and box < 1.6 else count
    width = min({1: 8.5, 2: 4.0}.get(columns, 2.9), 6.5 / box)  # of one map, in inches
    rows = count // columns
    size = columns * (width + 1.7) - 0.9 * (rows == 1), rows * (width * box + 0.95) + 0.3
    figure = figure or new_figure(*size, "compressed")
    return list(np.ravel(figure.subplots(rows, columns)))


def _series(ax: Any, data: _Layer, mean: _Layer, band: list[_Layer], period: float | None) -> None:
    x, centre = mean.flat()
    wraps = 1 + np.flatnonzero(
        abs(np.diff(centre)) > (period or np.inf) / 2
    )  # which break the line
    x, centre = np.insert(x, wraps, x[wraps]), np.insert(centre, wraps, np.nan)
    if band:
        low, high = (np.insert(one.flat()[1], wraps, np.nan) for one in band)
        ax.fill_between(x, low, high, alpha=0.3, color="C1", linewidth=0, label="95% interval")
    ax.plot(x, centre, color="C1", linewidth=1, label="fill")
    ax.plot(*data.flat(), ".", color="C0", markersize=2, label="data")
    ax.set(xlabel=data.names[0], ylabel=data.label)
    ax.legend()


def period_of(filled: Prediction) -> float | None:
    return filled.period if isinstance(filled, FilledAngles) else None


def maps(
    values: Any,
    filled: Prediction,
    *,
    sites: Sites | None = None,
    at: Any = None,
    figure: Any = None,
    alone: Any = None,
    circular: float | None = None,
) -> Any:
    """Draw the data, the fill and its standard deviation; for a series, one plot with a band.

    Parameters
    ----------
    values, sites
        The data, as they were given to `fill` or `fit`.
    filled
        From `fill` or `predict`.
    at
        The targets, if any were given there.
    figure
        The matplotlib figure to draw in, by default a new one.
    alone
        The mean of a fill that borrowed from no other layer, to compare it with.
    circular
        The period of angles, which get colours that go round. By default that of the fill.
    """
    fit = filled.fit if isinstance(filled, Filled) else None
    if sites is None and fit and source_of(values) is None and not isinstance(values, Field):
        sites = fit.sites
    source = as_field(values, sites, bool(fit and is_stretched(fit.model)))
    target = source if at is None else locate(at, source)

    def layer_of(result: Any) -> _Layer:
        field = dataclasses.replace(target, values=on_sites("the fill", result, target))
        return _Layer.of(field, not isinstance(source.sites, Grid))

    data, mean = _Layer.of(source), layer_of(filled.mean)
    std = None if filled.std is None else layer_of(filled.std)
    period = period_of(filled) if circular is None else positive("circular", circular)
    start, own = -period / 2 if period and (mean.values < 0).any() else 0, mean

    def turned(layer: _Layer, like: _Layer) -> _Layer:
        """Turn angles by the whole periods that bring those of `like` into the picture."""
        turns = (like.values - start) // period * period if period else 0
        return dataclasses.replace(layer, values=layer.values - turns)

    data, mean = turned(data, data), turned(own, own)
    if len(data.coordinates) == 1:
        figure = figure or new_figure(10, 3.5)
        ax = figure.add_subplot()
        if alone is not None:
            ax.plot(*layer_of(alone).flat(), "--", color="0.4", linewidth=1, label="alone")
        band = [turned(layer_of(one), own) for one in filled.interval()] if std else []
        _series(ax, data, mean, band, period)
        return figure
    low, high = np.nanpercentile(
        (mean if np.isnan(data.values).all() else data).values, [0.5, 99.5]
    )
    shared = {"vmin": low, "vmax": high}
    if period:
        shared = {"vmin": start, "vmax": start + period, "cmap": "twilight", "gaps": _AMONG_ANGLES}
    panels = [("Data", data, None, shared), ("Fill", mean, data.label, shared)]
    if std:  # the depths of one gap are not to leave all the others dark
        known = np.nan_to_num(std.values)
        top = np.percentile(known[known >= min(known.mean(), known.max())], 99) or 1
        by_root = require("matplotlib.colors", "plot").PowerNorm(0.5, 0, top)  # small ones show too
        label = with_units("standard deviation", data.units)
        panels.append(
            ("Uncertainty", std, label, {"norm": by_root, "cmap": "YlOrRd", "extend": "max"})
        )
    if alone is not None:
        change = dataclasses.replace(mean, values=mean.values - layer_of(alone).values)
        top = np.nanpercentile(abs(change.values), 99.5) or 1
        panels.append(
            (
                "Change by borrowing",
                change,
                with_units("change", data.units),
                {"vmin": -top, "vmax": top, "cmap": "RdBu_r"},
            )
        )
    axes = _panels(len(panels), mean.shape, figure)
    for ax, (title, layer, bar, colours) in zip(axes, panels, strict=True):
        layer.draw(ax, bar, **colours)
        ax.set_title(title)
    return axes[0].figure


def data(values: Any, *, sites: Sites | None = None, ax: Any = None) -> Any:
    """Draw a map of a field, or a plot of a series.

    Parameters
    ----------
    values, sites
        As in `fieldfit.fit`.
    ax
        The matplotlib axes to draw in, by default those of a new figure.
    """
    ax, layer = axes_or_new(ax), _Layer.of(as_field(values, sites))
    if len(layer.coordinates) == 1:
        ax.plot(*layer.flat(), ".", markersize=2)
        ax.set(xlabel=layer.names[0], ylabel=layer.label)
    else:
        layer.draw(ax, layer.label)
    return ax.figure
