"""Covariance families and tapers."""

from fieldfit.models.base import Model
from fieldfit.models.convert import from_gstools, from_sklearn, to_gstools, to_sklearn
from fieldfit.models.cycle import Cycle
from fieldfit.models.families import Matern, Spherical
from fieldfit.models.sums import Sum
from fieldfit.models.tapers import Taper
from fieldfit.models.treatment import Treatment

__all__ = [
    "Cycle",
    "Matern",
    "Model",
    "Spherical",
    "Sum",
    "Taper",
    "Treatment",
    "from_gstools",
    "from_sklearn",
    "to_gstools",
    "to_sklearn",
]
