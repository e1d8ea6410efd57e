"""Pictures of cross-validation."""

import math
from typing import Any

import numpy as np
import scipy

from fieldfit.errors import InputError
from fieldfit.fitting.result import Fit
from fieldfit.plot.canvas import new_figure
from fieldfit.prediction.validation import Validation


def residuals(validation: Validation | Fit, *, figure: Any = None) -> Any:
    """Standardised cross-validation errors: a histogram and a normal quantile plot."""
    scores = validation.cross_validate() if isinstance(validation, Fit) else validation
    if not isinstance(scores, Validation):
        raise InputError(f"residuals takes a Fit or a Validation, not a {type(scores).__name__}")
    figure, z = figure or new_figure(9, 3.6), scores.standardised
    left, right = figure.subplots(1, 2)
    grid = np.linspace(-5, 5, 201)
    left.hist(
        np.clip(z, -5, 5), np.linspace(-5, 5, 41), density=True, alpha=0.7, label="cross-validation"
    )
    left.plot(grid, np.exp(-(grid**2) / 2) / math.sqrt(2 * math.pi), label="standard normal")
    left.set(
        xlabel="error / standard deviation",
        ylabel="density",
        title=f"95% intervals cover {scores.coverage:.1%}",
    )
    left.legend(fontsize="small")
    shares = (np.arange(min(len(z), 400)) + 0.5) / min(len(z), 400)
    right.plot(scipy.special.ndtri(shares), np.quantile(z, shares), ".")
    right.axline((0, 0), slope=1, color="C1")
    right.set(
        xlabel="normal quantile",
        ylabel="quantile of the standardised errors",
        title=f"RMSE {scores.rmse:.3g}, CRPS {scores.crps:.3g}",
    )
    return figure
