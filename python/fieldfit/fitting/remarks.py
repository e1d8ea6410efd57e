"""What a user should know about an estimate."""

import math

from fieldfit._support.algebra import dot
from fieldfit._support.notices import warn
from fieldfit.estimators.problem import Outcome, Problem
from fieldfit.inputs import Observations
from fieldfit.models import Model
from fieldfit.solvers import System
from fieldfit.solvers.terms import Probing, gls_contrast

# Chance gives neither a z-score of 6 for the likeness of neighbours, nor 5 units of log-likelihood.
_CLEAR_Z, _CLEAR_GAIN = 6, 5
_CLEAR_MISFIT = 1.3  # on the standard deviations, at which 95% intervals hold 87%
_FEWEST_TO_JUDGE = 20


def _shows_correlation(problem: Problem, model: Model) -> bool:
    """Tell whether neighbours are clearly alike, or else the model clearly beats white noise."""
    y, short = problem.observations.residuals, problem.short_variogram(model)
    total = dot(y, y) / len(y)
    if (1 - short.values[0] / total) * math.sqrt(short.pairs) > _CLEAR_Z:
        return True
    y, system = problem.residuals, problem.solver.approximation.at(model)
    white = -len(y) * (math.log(2 * math.pi * dot(y, y) / len(y)) + 1) / 2
    return system.likelihood(problem.vectors, [], Probing()).value() - white > _CLEAR_GAIN


def remarks(problem: Problem, outcome: Outcome) -> list[str]:
    """List what a user should know about a result, and warn of what puts it in doubt."""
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
    is_sparse = problem.solver.name == "sparse" or "neighbours" in outcome.diagnostics
    if problem.solver.name == "markov":
        if is_sparse and problem.solver.scout(model) is not problem.solver:
            notes.append(
                "The fit is approximate: it rests on a part of the lattice, or a coarser one."
            )
    elif is_sparse:
        neighbours = outcome.diagnostics.get("neighbours", problem.solver.neighbours)
        terms = outcome.diagnostics.get("terms")
        sample = f", and the likelihood is summed over about {terms:,} sites" if terms else ""
        notes.append(
            f"The fit is approximate: each site is conditioned on {neighbours} neighbours{sample}."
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


def warn_of_misfit(data: Observations, system: System) -> None:
    """Warn if a model that was fitted to other data gives these plainly wrong error bars."""
    treatment = system.model.treatment
    if data.n < _FEWEST_TO_JUDGE or data.effects:
        return
    gram = system.rough_gram(data.vectors(), len(data.trend.coefficients))
    contrast = gls_contrast(gram)
    ratio = math.sqrt(max(float(contrast @ gram @ contrast), 1e-300) / (data.n - len(gram) + 1))
    left = abs(math.log(ratio)) * (1 - treatment.local)  # local error bars follow the rest
    if left > math.log(_CLEAR_MISFIT) and abs(math.log(ratio)) * math.sqrt(2 * data.n) > _CLEAR_Z:
        warn(
            f"the model does not fit these data: each value differs from what its neighbours "
            f"predict by {ratio:.2g} times as much as the model expects, so the error bars are too "
            f"{'narrow' if ratio > 1 else 'wide'}. Fit it again, with its variance and "
            "its nugget free"
        )
