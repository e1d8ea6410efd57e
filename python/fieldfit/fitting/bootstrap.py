"""The parametric bootstrap: simulate from the fitted model, and fit again."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, number, whole
from fieldfit._support.executors import run_tasks
from fieldfit._support.notices import warn
from fieldfit.errors import ConvergenceError, FieldfitError
from fieldfit.estimators.uncertainty import quantities
from fieldfit.fitting.estimation import Recipe
from fieldfit.inputs import Observations
from fieldfit.models import Model
from fieldfit.solvers.sampling import Sampler

_PER_TASK = 8


def percentile_intervals(draws: dict[str, Array], level: float) -> dict[str, tuple[float, float]]:
    tail = (1 - number("level", level, 1e-6, 1 - 1e-12)) / 2
    return {
        name: (float(np.quantile(one, tail)), float(np.quantile(one, 1 - tail)))
        for name, one in draws.items()
    }


@dataclass(frozen=True, eq=False)
class Bootstrap:
    estimates: dict[str, Array]
    """By parameter, from the replicates that could be fitted."""
    failures: list[str]
    """The error of each that could not."""

    @property
    def stderr(self) -> dict[str, float]:
        return {name: float(values.std(ddof=1)) for name, values in self.estimates.items()}

    def confint(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Percentile intervals."""
        return percentile_intervals(self.estimates, level)


def _refit(
    observations: Observations, recipe: Recipe, model: Model, count: int, seed: list[int]
) -> list[Model | str]:
    solver = recipe.solver_for(observations.design)
    results: list[Model | str] = []
    for values in Sampler(model, observations.design).draw(np.random.default_rng(seed), count):
        try:
            results.append(
                recipe.estimate(recipe.problem(observations.with_values(values), solver)).model
            )
        except FieldfitError as error:
            results.append(str(error))
    return results


def bootstrap(
    observations: Observations, recipe: Recipe, model: Model, n: int, seed: int, executor: Any
) -> Bootstrap:
    whole("n", n, 2)
    tasks = [
        (observations, recipe, model, min(_PER_TASK, n - start), [whole("seed", seed, 0), start, 1])
        for start in range(0, n, _PER_TASK)
    ]
    parts = dict(run_tasks(_refit, tasks, executor, "Bootstrap"))
    results = [result for number in sorted(parts) for result in parts[number]]
    models = [result for result in results if isinstance(result, Model)]
    failures = [result for result in results if isinstance(result, str)]
    if len(models) < 2:
        raise ConvergenceError(
            f"{len(failures)} of {n} bootstrap fits failed, the first with: {failures[0]}"
        )
    if failures:
        warn(f"{len(failures)} of {n} bootstrap fits failed and are left out")
    return Bootstrap(quantities(models, recipe.template, model), failures)
