"""Models to and from GSTools and scikit-learn, whose length scales differ from `range`."""

import math
from typing import Any

import numpy as np

from fieldfit.errors import InputError, MissingExtraError
from fieldfit.extras import require
from fieldfit.models.families import Matern, Model, Spherical, check_model


def to_gstools(model: Model, dimension: int = 2) -> Any:
    """The same covariance as a `gstools.CovModel`."""
    check_model(model, dimension, complete=True)
    try:
        import gstools
    except ImportError as error:
        raise MissingExtraError(
            "this needs GSTools. Install it with: pip install gstools"
        ) from error
    options = {"dim": dimension, "var": model.variance, "nugget": model.nugget}
    if model.ratio != 1:
        options |= {"anis": 1 / model.known("ratio"), "angles": math.radians(model.known("angle"))}
    if isinstance(model, Spherical):
        return gstools.Spherical(len_scale=model.range, **options)
    nu = model.smoothness
    if not 0.2 <= nu <= 20:
        raise InputError(f"GSTools evaluates the Matérn model for nu from 0.2 to 20, not {nu:g}")
    return gstools.Matern(len_scale=model.known("range") * math.sqrt(nu), nu=nu, **options)


def from_gstools(other: Any) -> Model:
    """The model of a GSTools `Matern`, `Exponential` or `Spherical`."""
    name = type(other).__name__
    if name not in ("Matern", "Exponential", "Spherical") or not hasattr(other, "len_rescaled"):
        raise InputError(f"only GSTools' Matern, Exponential and Spherical convert, not {other!r}")
    if other.latlon:
        raise InputError(
            "a GSTools model on longitude and latitude does not convert; use a planar one"
        )
    if name == "Matern" and other.nu > 20:
        raise InputError(f"GSTools replaces a Matérn model with nu={other.nu:g} by a Gaussian one")
    nu = other.nu if name == "Matern" else 0.5
    length = other.len_rescaled / (math.sqrt(nu) if name == "Matern" else 1)
    ratio, angle = 1.0, 0.0
    if not other.is_isotropic:
        if other.dim != 2:
            raise InputError(f"anisotropy converts in 2 dimensions only, not {other.dim}")
        ratio, angle = 1 / other.anis[0], math.degrees(other.angles[0])
        if ratio < 1:
            length, ratio, angle = length / ratio, 1 / ratio, angle + 90
    parameters = (other.var, length, other.nugget, ratio, angle)
    return Spherical(*parameters) if name == "Spherical" else Matern(nu, *parameters)


def to_sklearn(model: Model) -> Any:
    """The same covariance as a scikit-learn kernel: constant times Matérn, plus white noise."""
    check_model(model, 2, complete=True)
    kernels = require("sklearn.gaussian_process.kernels", "sklearn")
    if not isinstance(model, Matern):
        raise InputError("scikit-learn has no spherical kernel")
    length: Any = model.known("range") * math.sqrt(2 * model.smoothness)
    if model.ratio != 1:
        angle = model.known("angle")
        if angle % 90:
            raise InputError(f"scikit-learn's anisotropy follows the axes, and angle is {angle:g}")
        length = [length, length / model.ratio][:: -1 if angle % 180 else 1]
    kernel = kernels.ConstantKernel(model.variance) * kernels.Matern(length, nu=model.nu)
    return kernel + kernels.WhiteKernel(model.nugget) if model.nugget else kernel


def from_sklearn(kernel: Any) -> Matern:
    """The model of a scikit-learn kernel `[Constant *] Matern [+ White]`, in any order."""
    kernels = require("sklearn.gaussian_process.kernels", "sklearn")

    def split(whole: Any, operation: type, kind: type, name: str, absent: float) -> Any:
        if isinstance(whole, operation):
            pair: Any = whole
            for one, other in ((pair.k1, pair.k2), (pair.k2, pair.k1)):
                if isinstance(one, kind):
                    return getattr(one, name), other
        return absent, whole

    nugget, rest = split(kernel, kernels.Sum, kernels.WhiteKernel, "noise_level", 0.0)
    variance, rest = split(rest, kernels.Product, kernels.ConstantKernel, "constant_value", 1.0)
    if not isinstance(rest, kernels.Matern):
        raise InputError(
            f"only kernels of the form Constant * Matern + White convert, not {kernel!r}"
        )
    lengths = np.atleast_1d(rest.length_scale) / math.sqrt(2 * rest.nu)
    if np.ptp(lengths) and len(lengths) != 2:
        raise InputError(f"anisotropy converts in 2 dimensions only, not {len(lengths)}")
    longest = lengths.max()
    return Matern(
        rest.nu, variance, longest, nugget, longest / lengths.min(), 90 * lengths.argmax()
    )
