"""Covariance families and tapers."""

from fieldfit.models.base import Model
from fieldfit.models.convert import from_gstools, from_sklearn, to_gstools, to_sklearn
from fieldfit.models.families import Matern, Spherical
from fieldfit.models.tapers import Taper
from fieldfit.models.treatment import Treatment

__all__ = [
    "Matern",
    "Model",
    "Spherical",
    "Taper",
    "Treatment",
    "from_gstools",
    "from_sklearn",
    "to_gstools",
    "to_sklearn",
]
