"""Cross-validation that is only to rank models: a sample of the hidden values, and no solve."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Array, Mask
from fieldfit.models import Model
from fieldfit.models.base import Metric
from fieldfit.observations import Observations
from fieldfit.prediction.kriging import Kriging
from fieldfit.prediction.validation import BaseFolds
from fieldfit.sites import Design
from fieldfit.solvers import Solver, System, choose_solver
from fieldfit.solvers.base import FEW_NEIGHBOURS, Neighbourhoods
from fieldfit.solvers.choice import for_repeated_work
from fieldfit.solvers.sparse import are_alike

_SCORED = 6000  # values in all. Neighbours err together, so more would tell little more
_BUDGET = 96  # observations for each tile of them, and twice that in a volume


@dataclass(frozen=True, eq=False)
class _RoughFolds(BaseFolds):
    observations: Observations
    scheme: str
    parts: list[tuple[Observations, Solver, Design]]
    model: Model
    kept: list[Neighbourhoods]

    def __len__(self) -> int:
        return len(self.parts)

    def each(self) -> Iterator[tuple[Observations, System, Design]]:
        for rest, solver, scored in self.parts:
            solver.orient(self.model)
            yield rest, solver.at(self.model), scored

    def _kriged(self, fold: int, kriging: Kriging) -> tuple[Array, Array | None]:
        is_hard = self.observations.design.dimension == 3
        rows = kriging.with_trend_rows(kriging.observations.residuals[None])
        means, variances = kriging.roughly(rows, _BUDGET * (1 + is_hard), self.kept[fold])
        return means[0] + kriging.trend, variances


def _parts_of(
    masks: list[Mask],
    samples: list[Mask],
    solvers: dict[tuple[int, bool], Solver],
    data: Observations,
) -> list[tuple[Observations, Solver, Design]]:
    parts = []
    for k, (hidden, scored) in enumerate(zip(masks, samples, strict=True)):
        rest, key = data.restricted(~hidden), (k, data.design.ground is None)
        # Known noise changes with the scale, and a solver holds it.
        if key not in solvers or rest.design.noise is not None:
            solvers[key] = choose_solver(
                rest.design, for_repeated_work(data.design, "auto"), FEW_NEIGHBOURS
            )
        if scored.any():
            parts.append((rest, solvers[key], Design(rest.source.sites, scored)))
    return parts


class Ranking:
    """One set of folds, with all that models on the same sites can share."""

    def __init__(self, scheme: str, masks: list[Mask], rng: np.random.Generator) -> None:
        self._scheme = scheme
        share = _SCORED / sum(map(np.count_nonzero, masks))
        samples = [one & (rng.random(one.shape) < share) for one in masks]
        self._kept: list[tuple[Observations, Metric, list[Neighbourhoods]]] = []
        # A cached method would refer to `self`, and keep every solver until the next collection.
        self._parts = functools.lru_cache(2)(functools.partial(_parts_of, masks, samples, {}))

    def folds(self, data: Observations, model: Model) -> BaseFolds:
        """Give a model's folds. Models of like shape share their neighbourhoods."""
        parts, shape, dimension = self._parts(data), model.nearness(), data.design.dimension
        alike = (k[2] for k in self._kept if k[0] is data and are_alike(k[1], shape, dimension))
        if (kept := next(alike, None)) is None:
            self._kept.append((data, shape, kept := [Neighbourhoods() for _ in parts]))
        return _RoughFolds(data, self._scheme, parts, model, kept)
