"""Polygons as a mask."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit._support.checks import Mask
from fieldfit._support.extras import require
from fieldfit._support.notices import warn
from fieldfit.errors import InputError
from fieldfit.inputs.coordinates.places import Places, looks_like_degrees
from fieldfit.inputs.coordinates.reference import Reference, horizontal, wkt_of


@dataclass(frozen=True, eq=False)
class Polygons:
    """What `read` gives for a file of polygons."""

    geometries: Any
    """An array of shapely's."""
    crs: str | None = None
    """`None` for the data's own coordinates."""

    @classmethod
    def of(cls, thing: Any) -> "Polygons | None":
        """From shapely's or GeoPandas' objects; `None` for anything else."""
        if isinstance(thing, cls):
            return thing
        first = thing[0] if isinstance(thing, list | tuple) and thing else thing
        if not hasattr(first, "geom_type"):
            return None
        geometries, crs = getattr(thing, "geometry", thing), getattr(thing, "crs", None)
        shapes = np.array(
            list(geometries) if hasattr(geometries, "__len__") else [geometries], object
        )
        if (require("shapely", "io").get_dimensions(shapes[shapes != None]) < 2).any():  # noqa: E711
            raise InputError("a mask's geometries must be polygons, not points or lines")
        return cls(shapes, None if crs is None else wkt_of(crs))

    def hold(self, places: Places) -> Mask:
        """Which places lie inside any, or on an edge."""
        shapely = require("shapely", "io")
        area = shapely.union_all(shapely.make_valid(self.geometries))
        if area.is_empty:
            raise InputError("the mask holds no polygon")
        shapely.prepare(area)
        own = places.reference or Reference()
        reference = Reference(self.crs, horizontal(self.crs).is_geographic) if self.crs else own
        if reference.geographic and not (own.crs or own.geographic):
            reference = own  # GeoJSON claims degrees whatever it holds
        x, y = (np.broadcast_to(one, places.shape) for one in places.pair_in(reference))
        west, south, east, north = area.bounds
        if reference.geographic and looks_like_degrees(
            np.array([west, east]), np.array([south, north])
        ):
            x = np.where((x < west) | (x > east), (x - west) % 360 + west, x)
        apart = (
            west > np.nanmax(x)
            or east < np.nanmin(x)
            or south > np.nanmax(y)
            or north < np.nanmin(y)
        )
        if apart:
            warn("the polygons lie wholly outside the sites; are they in another reference system?")
        return np.asarray(shapely.intersects_xy(area, x, y))
