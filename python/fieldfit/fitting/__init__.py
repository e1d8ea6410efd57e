"""`fit`, its result, and what is said about it."""

from fieldfit.fitting.curves import estimating_function, variogram
from fieldfit.fitting.fits import fit
from fieldfit.fitting.result import Fit

__all__ = ["Fit", "estimating_function", "fit", "variogram"]
