"""What a user should know about an estimate."""

import math

from fieldfit._support.algebra import dot
from fieldfit._support.notices import warn
from fieldfit.estimators.problem import Outcome, Problem
from fieldfit.models import Model
from fieldfit.solvers.terms import Probing

# Chance gives neither a z-score of 6 for the likeness of neighbours, nor 5 units of log-likelihood.
_CLEAR_Z, _CLEAR_GAIN = 6, 5


def _shows_correlation(problem: Problem, model: Model) -> bool:
    """Whether neighbours are clearly alike, or else the model clearly beats white noise."""
    y, short = problem.observations.residuals, problem.short_variogram(model)
    n, total = len(y), dot(y, y) / len(y)
    if (1 - short.values[0] / total) * math.sqrt(short.pairs) > _CLEAR_Z:
        return True
    terms = problem.solver.approximation.at(model).likelihood(problem.vectors, [], Probing())
    return terms.value(n) + n * (math.log(2 * math.pi * total) + 1) / 2 > _CLEAR_GAIN


def remarks(problem: Problem, outcome: Outcome) -> list[str]:
    """What a user should know about a result. Those that put it in doubt are warnings too."""
    model, notes, doubts = outcome.model, [], []
    design = problem.observations.design.squeezed(model.known("stretch"))
    if problem.model.free and not _shows_correlation(problem, model):
        doubts.append(
            "The data show no spatial correlation beyond chance, so the range means little and "
            "predictions stay near the trend."
        )
    for name in outcome.at_bounds:
        if note := model.PARAMETERS[name].at_bound(model.owner(name)):
            notes.append(note)
        elif model.owner(name) is not model:  # the other terms make up for it
            notes.append(f"The {name} ended at a bound of the search, {model.known(name):.4g}.")
        else:
            doubts.append(
                f"The {name} ended at a bound of the search, {model.known(name):.4g}: "
                "the data do not determine it."
            )
    if problem.model.range is None and model.envelope(design.diameter) > 0.05:
        notes.append(
            f"The correlation reaches across the whole domain ({design.diameter:.4g} wide), so the "
            "domain cannot determine the range or the variance, only the microergodic parameter."
        )
    if outcome.diagnostics.get("probe_error", 0) > 0.1:
        notes.append(
            f"The probes add an error of {outcome.diagnostics['probe_error']:.2g} standard errors; "
            "use more."
        )
    if problem.solver.name == "sparse" or "neighbours" in outcome.diagnostics:
        notes.append(
            f"The fit is approximate: each site is conditioned on {problem.solver.neighbours} "
            "neighbours."
        )
    if taper := problem.solver.taper:
        notes.append(
            f"The fit is approximate: the covariance has a {taper.shape} taper of radius "
            f"{taper.radius:g}."
        )
    elif taper := outcome.diagnostics.get("taper"):
        notes.append(
            f"The correlation was estimated under a {taper.shape} taper of radius "
            f"{taper.radius:g}, and the variance without it."
        )
    for doubt in doubts:
        warn(doubt)
    return doubts + notes
