"""From a file's coordinates (plain, longitude and latitude, or dates) to the model's."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.sites import Points
from fieldfit.sites.points import EARTH_RADIUS

MAX_DISTORTION = 0.1
_DAYS_PER_MONTH = 365.2425 / 12

_NAMES = {
    "lon": "lon long longitude lng londd decimallongitude navlon",
    "lat": "lat latitude latdd decimallatitude navlat",
    "x": "x easting east xcoord coordx xcoordinate xlocation xloc utmx utme xc pointx "
    "projectionxcoordinate",
    "y": "y northing north ycoord coordy ycoordinate ylocation yloc utmy utmn yc pointy "
    "projectionycoordinate",
    "z": "z zcoord zcoordinate zlocation",
    "time": "time date datetime timestamp t day year datum",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}


def role_of(name: object) -> str | None:
    """What a column or dimension of this name holds: "lon", "lat", "x", "y", "z" or "time"."""
    bare = re.sub(r"[(\[].*", "", str(name).lower())  # without units
    return _ROLES.get(
        re.sub(r"[\W_]", "", re.sub(r"[_ ](m|km|ft|deg|degrees|utc)$", "", bare.strip()))
    )


@dataclass(frozen=True)
class Coordinate:
    """One coordinate as it was given: along an axis of its own, or at every site."""

    name: str
    values: Any
    role: str | None = None
    units: str | None = None

    @property
    def is_dated(self) -> bool:
        return bool(self.values.dtype.kind in "Mm")


@dataclass(frozen=True)
class Frame:
    """The conversion that was chosen for some data, and that their targets must share."""

    kind: str
    """"plain", "plane", "sphere", "days" or "months"."""
    units: str | None = None
    centre: tuple[float, float] = (0.0, 0.0)
    crs: str | None = None

    @classmethod
    def choose(cls, coordinates: Sequence[Coordinate], crs: str | None) -> "Frame":
        if _is_geographic(coordinates):
            return cls._for_lonlat(*(np.asarray(one.values, float) for one in coordinates))
        if len(coordinates) == 1 and coordinates[0].is_dated:
            return cls("months" if _is_monthly(coordinates[0].values) else "days", "days")
        units = {one.units for one in coordinates}
        if len(units - {None}) > 1:
            found = ", ".join(f"{one.name} in {one.units}" for one in coordinates)
            raise InputError(f"the coordinates have different units ({found}); convert them to one")
        return cls("plain", units.pop() if len(units) == 1 else None, crs=crs)

    @classmethod
    def _for_lonlat(cls, lon: Array, lat: Array) -> "Frame":
        Points.from_lonlat([lon.min(), lon.max()], [lat.min(), lat.max()])  # checks the degrees
        levels = np.unique(lon % 360)
        gaps = np.diff(levels, append=levels[0] + 360)
        width = 360 - gaps.max()
        centre = (
            levels[(gaps.argmax() + 1) % len(levels)] + width / 2,
            (lat.min() + lat.max()) / 2,
        )
        stretch = np.cos(
            np.radians([lat.min(), lat.max(), np.clip(0, lat.min(), lat.max())])
        ) / math.cos(math.radians(centre[1]))
        chord = np.sinc(max(width, np.ptp(lat)) / 360)  # over its arc
        flat = max(stretch.max() - 1, 1 - stretch.min() * chord) < MAX_DISTORTION
        return cls(
            "plane" if flat else "sphere", "km", (float(centre[0]), float(centre[1])), "EPSG:4326"
        )

    @property
    def is_geographic(self) -> bool:
        return self.kind in ("plane", "sphere")

    def reproject(
        self, coordinates: Sequence[Coordinate], crs: str | None
    ) -> list[Coordinate] | None:
        """Targets' coordinates in the data's reference system, if theirs differs."""
        geographic = _is_geographic(coordinates)
        if self.is_geographic and geographic:
            return None
        crs = crs or ("EPSG:4326" if geographic else None)
        if self.is_geographic and crs is None:
            raise InputError(
                "the data are in longitude and latitude, and the targets are not, nor in a known "
                "CRS"
            )
        if self.crs is None or crs is None or crs == self.crs:
            return None
        pyproj = require("pyproj", "io")
        if pyproj.CRS(crs).equals(self.crs, ignore_axis_order=True):
            return None
        places = np.broadcast_arrays(*(one.values for one in coordinates))
        moved = pyproj.Transformer.from_crs(crs, self.crs, always_xy=True).transform(*places)
        roles = ("lon", "lat") if self.is_geographic else ("x", "y")
        return [Coordinate(role, values, role) for role, values in zip(roles, moved, strict=True)]

    def convert(self, coordinates: Sequence[Coordinate]) -> list[Array]:
        """The model's coordinates, in shapes that broadcast together."""
        dated = [one.name for one in coordinates if one.is_dated]
        if self.kind in ("days", "months"):
            if len(dated) != len(coordinates) or len(dated) != 1:
                raise InputError("the data are a dated series, so the targets must be dates too")
            return [_days(coordinates[0].values, self.kind == "months")]
        if dated:
            raise InputError(
                f"{dated[0]} holds dates, which cannot be one axis of a field in space"
            )
        columns = [np.asarray(one.values, float) for one in coordinates]
        if self.kind == "sphere":
            lon, lat = np.broadcast_arrays(*columns)
            return list(Points.from_lonlat(lon, lat).coords.T.reshape(3, *lon.shape))
        if self.kind == "plane":
            degree = math.radians(EARTH_RADIUS)
            east = (columns[0] - self.centre[0] + 180) % 360 - 180
            return [
                east * degree * math.cos(math.radians(self.centre[1])),
                (columns[1] - self.centre[1]) * degree,
            ]
        return columns


def _is_geographic(coordinates: Sequence[Coordinate]) -> bool:
    return [one.role for one in coordinates] == ["lon", "lat"]


def _is_monthly(dates: Any) -> bool:
    """Whether each date stands for its month: one a month, all near the same part of it."""
    if dates.dtype.kind != "M" or dates.size < 2:
        return False
    months = dates.astype("datetime64[M]")
    into = (dates - months) / np.timedelta64(1, "D")
    return bool(np.ptp(into) <= 3 and len(np.unique(months)) == len(np.unique(dates)))


def _days(dates: Any, by_month: bool) -> Array:
    """Since 1970. Months count as equal, which makes a monthly series a lattice."""
    if by_month and _is_monthly(np.append(dates, dates)):
        return np.asarray(dates.astype("datetime64[M]").astype(float) * _DAYS_PER_MONTH)
    since = dates - np.datetime64(0, "s") if dates.dtype.kind == "M" else dates
    return np.asarray(since / np.timedelta64(1, "D"))
