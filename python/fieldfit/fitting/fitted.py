"""The half of a fit that predicts."""

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np

from fieldfit._support.checks import Array, Seed, generator, whole
from fieldfit._support.notices import warn
from fieldfit._support.threads import running
from fieldfit.errors import InputError
from fieldfit.estimators.problem import Outcome
from fieldfit.fitting.censoring import Censoring
from fieldfit.fitting.estimation import Recipe
from fieldfit.inputs import Observations
from fieldfit.inputs.reading import locate
from fieldfit.inputs.targets import (
    Targets,
    find_targets,
    warn_if_extrapolated,
    warn_if_far,
    wrapped,
)
from fieldfit.inputs.values.support import spans_of, warn_if_out_of_range
from fieldfit.models import Model, Treatment
from fieldfit.prediction.distributions import Distribution, Prediction, view_of
from fieldfit.prediction.folds import make_folds
from fieldfit.prediction.kriging import Kriging
from fieldfit.prediction.local import LocalVariance, local_variance
from fieldfit.prediction.parts import field_parts
from fieldfit.prediction.scores import Validation
from fieldfit.prediction.validation import Folds
from fieldfit.sites import Design, Sites
from fieldfit.solvers import Solver, System

_NO_NOISE = 0.01  # of a value's variance given the others


class FittedField:
    """A complete model with its data: it kriges, samples and validates. `Fit` adds inference."""

    _known_local: LocalVariance | None = None
    censoring: Censoring | None = None
    """If some values were censored, what is known of them. `observations` has their stand-ins."""

    def __init__(
        self,
        observations: Observations,
        recipe: Recipe,
        solver: Solver,
        outcome: Outcome,
        notes: list[str],
        threads: int | None,
        progress: bool | None,
        replicates: Sequence[Observations] = (),
    ) -> None:
        self.all_fields = replicates or [observations]
        self.model: Model = outcome.model.replace(
            treatment=recipe.template.treatment,
            trend=observations.trend.kind,
            length_units=observations.labels.length_units,
        )
        self.method: str = recipe.method.name
        self.n: int = sum(data.n for data in self.all_fields)
        self.notes: list[str] = notes
        self.diagnostics: dict[str, Any] = {
            "solver": solver.name,
            "approximate": solver.approximate,
            **outcome.diagnostics,
            "notes": notes,
        }
        self.observations, self.recipe, self._outcome = observations, recipe, outcome
        self._settings = threads, progress

    def treated(self, treatment: Treatment) -> Self:
        """Copy the fit with the treatment by which its data were transformed beforehand."""
        other = copy.copy(self)
        other.model = self.model.treated(treatment)
        return other

    def running(self) -> AbstractContextManager[None]:
        """Make a context with the `threads` and `progress` that the fit was given."""
        return running(*self._settings)

    def system(self, design: Design | None = None) -> System:
        """Give the model's covariance matrix at the data's sites, or at those of `design`.

        The search's solver is not kept. A fit is then small, and predicts the same after pickling.
        """
        solver = self.recipe.solver_for(design or self.observations.design)
        solver.orient(self.model)
        return solver.at(self.model)

    @property
    def sites(self) -> Sites:
        return self.observations.source.sites

    @property
    def approximate(self) -> bool:
        """Whether a sparse factor or a taper stood in for the model's own covariance matrix."""
        return bool(self.diagnostics["approximate"])

    def parts(self) -> dict[str, Any]:
        """Split the kriged field at the data's sites into parts that add up on the model's scale.

        They are "trend", for the level and any slope; "cycles", fixed and drifting, if it has any;
        each covariate's effect about its mean, by its name; and "rest".
        """
        with self.running():
            found = field_parts(self.observations, self.system())
        return {name: self.observations.labels.wrap(one) for name, one in found.items()}

    def kriging(self, targets: Targets) -> Kriging:
        data = self.observations.with_history(targets.design.sites, targets.covariates)
        if ground := data.design.ground:
            is_own = targets.design.sites == ground.lattice
            data = data if is_own else data.among(ground.widened(targets.design.coords))
        return Kriging(data, self.system(data.design), targets.design, targets.covariates)

    def _ceilings(self, targets: Design, noise: bool) -> Array | None:
        """Give the limits that hold at the targets. They bind a field that has no noise."""
        if not self.censoring or targets.sites is not self.sites:
            return None
        found = self.censoring.ceilings
        is_bound = noise or self.model.known("nugget") < _NO_NOISE * found[1] ** 2
        return np.where(targets.mask & is_bound, found, np.nan)

    def _refuse_censored(self, what: str) -> None:
        if self.censoring:
            raise InputError(f"{what} needs the true values, so it cannot go with censored=")

    def _local(self, kriging: Kriging, targets: Design) -> Array | None:
        if not self.model.treatment.local:
            return None
        return local_variance(self.observations, kriging.system, targets, self._known_local)

    def _widening(self, kriging: Kriging, variance: Array, local: Array | None) -> Array | float:
        """Give the factor on the standard deviations. It never narrows a shrunk trend's error."""
        factor = self.model.treatment.widening(local)
        if not self.model.treatment.priors:
            return factor
        kept = kriging.of_trend * np.maximum(1 - np.square(factor), 0)
        return np.asarray(np.sqrt(np.square(factor) + kept / np.maximum(variance, 1e-300)))

    def levelled(self, kriging: Kriging) -> Array:
        """Give the error of levelling off. Under a transform, a covariate's would explode."""
        return kriging.levelled(self.model.treatment.power is None)

    def law(self, targets: Targets, std: bool, noise: bool) -> Distribution:
        """Give the predictive distribution, as plain arrays in the shape of the targets' sites."""
        design, treatment = targets.design, self.model.treatment
        treatment = treatment if noise else treatment.replace(distribution=None)
        ceilings = self._ceilings(design, noise)
        std = std or not treatment.is_gaussian or ceilings is not None  # the mean depends on it
        mean: Array = np.empty(0)
        variance, local = mean if std else None, None
        if design.n:
            with self.running():
                kriging, whole_sites = self.kriging(targets), Design.whole(design.sites)
                local_of = functools.cache(lambda: self._local(kriging, whole_sites))
                mean, variance = kriging.predict(std, meanwhile=[local_of] if std else [])
                local = local_of() if std else None
        if variance is None:
            return Distribution(design.spread(mean), None, treatment)
        local = None if local is None else local.reshape(design.sites.shape)
        spread = np.sqrt(variance := variance + noise * self.model.known("nugget"))
        if design.n:
            spread *= self._widening(
                kriging, variance, None if local is None else local[design.mask]
            )
            spread = np.hypot(spread, self.levelled(kriging))
        return Distribution(design.spread(mean), design.spread(spread), treatment, local, ceilings)

    def draw(self, targets: Targets, count: int, rng: np.random.Generator, noise: bool) -> Array:
        """Draw conditional samples, as plain arrays in the shape of the targets' sites."""
        fields, treatment = self.fields_at(targets, count, rng, noise), self.model.treatment
        if treatment.piled or treatment.distribution or self.censoring:
            return self.law(targets, True, noise).of_fields(fields)
        return np.asarray(treatment.inverse(fields))

    def fields_at(
        self, targets: Targets, count: int, rng: np.random.Generator, noise: bool
    ) -> Array:
        """Draw the Gaussian fields behind those samples."""
        samples: Array = np.empty((count, 0))
        approximate = False
        if targets.design.n:
            with self.running():
                samples, approximate = (kriging := self.kriging(targets)).sample(count, rng)
        if approximate and not self.approximate:
            warn(
                "the data and these targets share no lattice and are too many for dense algebra, "
                "so the samples' variation about the exact mean comes from the sparse factor"
            )
        if noise:
            samples += math.sqrt(self.model.known("nugget")) * rng.standard_normal(samples.shape)
        treatment = self.model.treatment
        if targets.design.n and (treatment.local or treatment.spread != 1 or treatment.priors):
            with self.running():
                mean, variance = kriging.predict(treatment.priors, kriging.system.sample_tolerance)
                total = noise * self.model.known("nugget") + (
                    0 * mean if variance is None else variance
                )
                factor = self._widening(kriging, total, self._local(kriging, targets.design))
                samples = mean + (samples - mean) * factor
        if targets.design.n and (levelled := self.levelled(kriging)).any():
            samples += rng.standard_normal((count, 1)) * levelled
        return targets.design.spread(samples)

    def _targets(self, at: Any, covariates: Any) -> Targets:
        targets = find_targets(self.observations, at, covariates)
        if ground := self.observations.design.ground:
            targets = dataclasses.replace(targets, where=ground.reaches(targets.field.sites))
        if at is not None:
            warn_if_far(self.observations.design, targets.design, self.model)
        warn_if_extrapolated(data := self.observations, targets, self.model)
        if data.covariates is not None and targets.covariates is not None:
            rows = data.covariates[:, data.source.mask], targets.covariates[:, targets.design.mask]
            warn_if_out_of_range(spans_of(data.described, *rows))
        return targets

    def predict(
        self, at: Any = None, *, std: bool = True, noise: bool = False, covariates: Any = None
    ) -> Prediction:
        """Krige the field, without its noise, from all the data.

        Parameters
        ----------
        at
            A `Grid`, `Points`, or a labelled object whose coordinates to use. By default the
            data's own sites, gaps included.
        std
            Whether to compute `.std`, which includes the error of the trend.
        noise
            Add the nugget to the variance, for the error of a new observation.
        covariates
            Their values at the targets, matched by name and label. By default a raster is sampled
            again, and a column is taken from `at`. Where one is NaN, so is the result.
        """
        targets = self._targets(at, covariates)
        law, wrap = self.law(targets, std, noise), targets.field.labels.wrap
        mean, deviation = law.moments()
        view = functools.partial(view_of, wrap, law)
        return Prediction(*wrapped(wrap, mean, deviation if std else None), view=view)

    def sample(
        self,
        n: int = 1,
        seed: Seed = None,
        *,
        at: Any = None,
        noise: bool = False,
        covariates: Any = None,
    ) -> Any:
        """Draw `n` fields given the data, along a new first axis.

        Parameters
        ----------
        n
            The number of fields.
        seed
            A whole number or a NumPy generator, for the same result each time.
        at, noise, covariates
            As in `predict`.
        """
        count, rng, targets = whole("n", n), generator(seed), self._targets(at, covariates)
        return targets.field.labels.wrap(self.draw(targets, count, rng, noise))

    def cross_validate(
        self, scheme: str = "auto", *, folds: int = 5, seed: Seed = 0, at: Any = None
    ) -> Validation:
        """Hide some observed values and predict them from the rest, under this model.

        Parameters
        ----------
        scheme
            "gaps" hides them under shifted copies of the data's own gaps. "blocks" hides blocks
            whose sites lie as far from the rest as the targets do. "random" hides each once. "auto"
            is "gaps" on a grid that has any, and "blocks" for points on lines or in clusters.
        folds
            The number of times that values are hidden.
        seed
            Of the folds.
        at
            The targets that matter, as in `predict`. By default the region that the data surround.
        """
        self._refuse_censored("cross-validation")
        data, stretch = self.observations, self.model.known("stretch")
        targets = None if at is None else Design.whole(locate(at, data.field).sites)
        with self.running():
            chosen = make_folds(data, scheme, folds, generator(seed), None, targets, stretch)
            return Folds(data, self.system, *chosen).validation(self.model.treatment)
