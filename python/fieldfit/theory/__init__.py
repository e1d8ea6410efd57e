"""The papers' theory: asymptotic variances, information bounds, rates and equivalence."""

from fieldfit.theory.infill import (
    EigenvalueDecay,
    InfillLimits,
    eigenvalue_decay,
    equivalent,
    infill_limits,
)
from fieldfit.theory.information import cramer_rao, fisher_information
from fieldfit.theory.series import (
    asymptotic_covariance,
    estimating_function_limit,
    inefficiencies,
    inefficiency,
    microergodic_variance,
    weighted_variation,
)
from fieldfit.theory.spectra import aliased_density, signal_filter, spectral_density

__all__ = [
    "EigenvalueDecay",
    "InfillLimits",
    "aliased_density",
    "asymptotic_covariance",
    "cramer_rao",
    "eigenvalue_decay",
    "equivalent",
    "estimating_function_limit",
    "fisher_information",
    "inefficiencies",
    "inefficiency",
    "infill_limits",
    "microergodic_variance",
    "signal_filter",
    "spectral_density",
    "weighted_variation",
]
