"""Grids, points and the papers' designs."""

from fieldfit.sites.design import Design, Sites, check_sites
from fieldfit.sites.grid import Grid
from fieldfit.sites.points import Points

__all__ = ["Design", "Grid", "Points", "Sites", "check_sites"]
