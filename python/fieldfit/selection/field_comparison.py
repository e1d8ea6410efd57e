"""The contest among models of one term, for a scene or for points."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from fieldfit import policy
from fieldfit._support.checks import Array, Mask
from fieldfit.errors import FieldfitError, InputError
from fieldfit.estimators import Method
from fieldfit.estimators.likelihood import QuickVecchia
from fieldfit.fitting.estimation import Options, Recipe, check_barriers
from fieldfit.fitting.fits import fit_observations
from fieldfit.fitting.likelihoods import on_model_scale
from fieldfit.fitting.result import Fit
from fieldfit.fitting.shrinkage import with_effects
from fieldfit.models import Matern, Model, Treatment
from fieldfit.observations import Observations
from fieldfit.observations.trend import terms_of
from fieldfit.prediction.folds import make_folds
from fieldfit.prediction.gains import Gain
from fieldfit.prediction.ranking import Ranking
from fieldfit.prediction.validation import BaseFolds, Folds, HeldOut
from fieldfit.selection.comparison import (
    MOST_FOLDS,
    Candidate,
    Key,
    ModelComparison,
    manageable,
    straight,
)
from fieldfit.selection.ground_trials import along_directions, leaks, shows_directions
from fieldfit.sites import Design, Grid
from fieldfit.solvers import Solver, System
from fieldfit.solvers.base import FEW_NEIGHBOURS, FEW_SITES
from fieldfit.solvers.choice import FEW_POINTS

_MOST_STEPS = 8


def _has_many_sites(design: Design) -> bool:
    """Tell whether candidates are fitted and kriged only as well as it takes to rank them."""
    few = policy.FEW_CELLS if isinstance(design.sites, Grid) else FEW_POINTS
    return design.dimension <= 3 and design.n > (FEW_SITES if design.dimension == 1 else few)


class FieldComparison(ModelComparison):
    """Models of one term, on one part of the data."""

    may_have_barriers = may_have_directions = False

    def __init__(
        self,
        data: Observations,
        values: Array,
        targets: Design,
        quick: Method,
        options: Options,
        has_barriers: bool = False,
    ) -> None:
        super().__init__()
        gaps = targets.mask if targets.sites is data.source.sites else None
        self.data, self.values, self._gaps = manageable(data, values, gaps, has_barriers)
        self.whole, self.targets = data, targets
        self._quick, self._options, self._masks = quick, options, ("", list[Mask]())
        self._is_rough = _has_many_sites(self.data.design)
        self._ranking: Ranking | None = None
        self._solver: Solver | None = None
        if self._is_rough:
            terms = policy.FITTED_TERMS // (1 if isinstance(data.design.sites, Grid) else 2)
            tolerance = max(0.5, 0.01 * math.sqrt(min(terms, self.data.n)))  # about 1.5% of each
            self._quick = QuickVecchia(FEW_NEIGHBOURS, tolerance, terms, _MOST_STEPS)
            self.fewest_folds = 1
        self._data: dict[tuple[Treatment, str, str | None], Observations] = {}
        self.fits: dict[Key, Fit] = {}
        self._likelihoods: dict[Key, float] = {}

    def open_ground(self, method: str | Method, has_barriers: bool) -> None:
        """Let a mask be tried as barriers, and directions, where these data and options allow."""
        ground = self.data.ground
        if ground and not (has_barriers or ground.is_open.all()):
            with contextlib.suppress(InputError):
                check_barriers(None, True, method, self._options.solver)
                self.may_have_barriers = True
        is_own = self.targets.sites is self.whole.source.sites and self.targets.n > 0
        self.may_have_directions = is_own and shows_directions(self.data.source.sites, self.data.n)

    def _folds(self, key: Key) -> BaseFolds:
        """Hide values only after the first fit, whose stretch says which sites are near."""
        fit = self.fits[key]
        if not self._masks[1]:
            gaps = np.zeros_like(self.data.source.mask) if self._gaps is None else self._gaps
            is_large = self.data.n > FEW_SITES  # few values are cheap, and need more folds
            count = 5 if not gaps.any() else 3 if is_large else MOST_FOLDS
            rng = np.random.default_rng(self._options.seed)
            targets = self.targets if self.saw_all else None
            self._masks = make_folds(
                self.data,
                "auto",
                count,
                rng,
                gaps,
                targets,
                fit.model.known("stretch"),
            )
            self._ranking = Ranking(*self._masks, rng) if self._is_rough else None
        if self._ranking:
            return self._ranking.folds(fit.observations, fit.model)
        return Folds(fit.observations, fit.system, *self._masks)

    def model_of(self, key: Key) -> Model:
        return self.fits[key].model

    def _observed(self, scale: Treatment, candidate: Candidate) -> Observations:
        """Give the data on a scale. Covariates' effects are learnt once, under its latest model."""
        key = (
            scale.replace(barriers=candidate.on(scale).barriers),
            candidate.trend,
            candidate.effects,
        )
        if key not in self._data:
            data = self.data.with_trend(candidate.trend).transformed(key[0], self.values)
            if form := candidate.effects:
                known = [fit for (on, _), fit in self.fits.items() if on == scale]
                for _ in range(1 if known else 2):
                    fit = known[-1] if known else self._fit(data, scale, candidate)
                    data = with_effects(data, form, scale, fit.system())
            self._data[key] = data
        return self._data[key]

    def _fit(self, data: Observations, scale: Treatment, candidate: Candidate) -> Fit:
        start = dataclasses.replace(self._options, near=self._start(scale, candidate))
        treatment = candidate.on(Treatment(priors=self.has_priors((scale, candidate))))
        model, method = candidate.template.treated(treatment), self._quick
        if data.design.ground:
            method = QuickVecchia(None, 1.0, policy.FITTED_AMONG_BARRIERS)
            if self.may_have_barriers and start.near:  # a trial keeps the shape, to save time
                model = model.replace(ratio=start.near.ratio, angle=start.near.angle)
        return fit_observations(data, model, method, start, solver=self._solver_of(data))

    def _solver_of(self, data: Observations) -> Solver | None:
        """Give the solver that all rough fits share, unless it would hold a scale's own noise."""
        if not self._is_rough or data.design.ground or data.design.noise is not None:
            return None
        if not self._solver:
            self._solver = Recipe(Matern(), self._quick, self._options).solver_for(data.design)
        return self._solver

    def _start(self, scale: Treatment, candidate: Candidate) -> Model | None:
        alike = {
            other: fit.model
            for (on, other), fit in self.fits.items()
            if (on, other.anisotropic) == (scale, candidate.anisotropic)
        }
        twins = [model for other, model in alike.items() if other.nu == candidate.nu]
        if twins and (self._is_rough or candidate.barriers):
            return twins[0]
        has_shape = candidate.anisotropic or candidate.stretched
        return next(iter(alike.values()), None) if has_shape else None

    def predictions(self, candidate: Key) -> Iterator[HeldOut]:
        if not candidate[1].directions:
            self.fits[candidate] = self._fit(self._observed(*candidate), *candidate)
            yield from self._folds(candidate).predictions()
            return
        held = self.each_fold(plain := straight(candidate))  # its estimates and kriging serve
        first, fit = next(held), self.fits[plain]
        self.fits[candidate] = fit.treated(fit.model.treatment.replace(directions=True))
        folds = self._folds(candidate).each()
        for part, fold in zip(itertools.chain([first], held), folds, strict=True):
            yield along_directions(part, *fold)

    def wins(self, rival: Key, doubt: float) -> bool:
        is_better = self._is_better(rival)
        if is_better and rival[1].anisotropic > self.leader[1].anisotropic:
            return self._is_real(rival)
        return is_better

    def _is_real(self, rival: Key) -> bool:
        """Tell an anisotropy from chance. Hidden values flatter it, as it was fitted to them.

        So the likelihood must show it. On few sites a strong one is also fitted again in each fold.
        """
        fit = self.fits[rival]
        ratio = fit.model.known("ratio")
        is_shown = ratio > policy.ROUND_RATIO and self._lead(rival) > policy.PENALTY
        if is_shown and ratio > policy.STRONG_RATIO and not self._is_rough:

            def refitted(design: Design) -> System:
                rest, template = fit.observations.restricted(design.mask), rival[1].template
                return fit_observations(rest, template, self._quick, self._options).system()

            with contextlib.suppress(FieldfitError):
                held = HeldOut.joined(
                    [*Folds(fit.observations, refitted, *self._masks).predictions()]
                )
                before = self.held_out(self.leader)
                return isinstance(before, str) or held.scored().crps < before.scored().crps
        return is_shown

    def _is_better(self, rival: Key) -> bool:
        """Let hidden values decide if they can tell the two apart, and otherwise the likelihood.

        A likelihood cannot tell how a covariate's curve will fare in a gap, so there they alone
        decide. A slope or a profile that the data show is kept unless it clearly loses. Where they
        cannot tell, half of a slope counts, so that another seed changes the fill little.
        """
        if rival[1].directions:
            gain = self.gain(rival, self.leader, errors=policy.DIRECTION_ERRORS)
            return gain.share > (0 if self.saw_all else policy.NEGLIGIBLE_GAIN)
        # A fold's values err together under wide gaps, so a win must hold in several folds.
        gain, new, old = self.gain(rival, self.leader, least=3), rival[1], self.leader[1]
        if rival not in self.fits:
            return False
        if new.trend != old.trend and self._lead(rival) > policy.PENALTY:
            for key in (rival, self.leader):  # a hedge needs all the folds
                self.held_out(key)
            gain = self.gain(rival, self.leader)
        evidence = gain.share / max(gain.error, 1e-12)
        if new.barriers != old.barriers:  # two kinds of likelihood would not compare
            sites = self.data.source.sites
            gaps = self.targets if self._gaps is None else Design(sites, self._gaps)
            fits = self.fits[rival], self.fits[self.leader]
            return evidence > policy.BARRIER_DOUBT or leaks(*fits, gaps)
        if new.effects != old.effects:
            return evidence > 1
        if new.trend != old.trend:
            evidence = gain.share / max(gain.error, self._error_by_quarters(rival), 1e-12)
            clear = evidence - float(np.clip(evidence, -policy.UNCLEAR, policy.UNCLEAR))
            share = (self._lead(rival) > policy.PENALTY) / 2 + clear / (2 * policy.UNCLEAR)
            if terms_of(new.trend)[-1] == "linear":
                self.hedge = round(float(np.clip(1 - share, 0, 0.99)), 2)
            return share > 0.1
        weight = policy.LIKELIHOOD_WEIGHT
        if new.nu < 0.5:
            weight = policy.LIKELIHOOD_WEIGHT_IF_ROUGH
        elif self._masks[0] == "blocks":
            weight = policy.LIKELIHOOD_WEIGHT_IF_CLUSTERED
        if abs(evidence) > weight:
            return evidence > 0
        lead = self._lead(rival) - policy.PENALTY * (
            len(new.template.free) - len(old.template.free)
        )
        return evidence + weight * math.tanh(lead / policy.DECISIVE_LIKELIHOOD) > 0

    def _error_by_quarters(self, rival: Key) -> float:
        """Give a gain's error from large blocks. Under wide gaps, small ones still err together."""
        ours, theirs = (self.held_out(key, self.folds_of(rival)) for key in (rival, self.leader))
        if isinstance(ours, str) or isinstance(theirs, str):
            return 0.0
        return Gain.of(
            ours.scored().losses, theirs.scored().losses, self.blocks_of(theirs) // 4
        ).error

    def _lead(self, rival: Key) -> float:
        """Give a rival's lead in log-likelihood, less Akaike's price for its trend's terms."""
        for key in {rival, self.leader} - self._likelihoods.keys():
            fit = self.fits[key]
            price = len(fit.observations.trend.coefficients)
            solver = self._solver_of(fit.observations)
            problem = fit.recipe.problem([fit.observations], solver and solver.approximation)
            problem.solver.orient(fit.model)
            self._likelihoods[key] = on_model_scale(problem, fit.model) - price
        return self._likelihoods[rival] - self._likelihoods[self.leader]
