"""Rasters, tables and polygons in files. The formats' own libraries parse them."""

from fieldfit.inputs.coordinates.polygons import Polygons
from fieldfit.io.inspection import Inspection, inspect
from fieldfit.io.raster import Raster
from fieldfit.io.reading import read, read_targets
from fieldfit.io.table import Table
from fieldfit.io.writing import write

__all__ = ["Inspection", "Polygons", "Raster", "Table", "inspect", "read", "read_targets", "write"]
