"""The choice of a lattice's FSAI factor, for its searches and for its solves."""

from fieldfit._support.caching import cached_property
from fieldfit.models import Model
from fieldfit.solvers.base import FEW_NEIGHBOURS, NEIGHBOURS, Solver
from fieldfit.solvers.lattice.patches import SAME_PATCHES, PatchSolver, patch_sides
from fieldfit.solvers.sparse import FactoringSolver, SparseSolver, SteeredSolver

_LARGE = 2**17  # sites, from which a second pattern costs less than it saves
_BEST_NEIGHBOURS = {1: 12, 2: NEIGHBOURS, 3: 26}  # by dimension, for the quickest large solve


class Preconditioning(SteeredSolver):
    approximation: SparseSolver
    _patches: PatchSolver | None = None

    @property
    def _is_ours_to_choose(self) -> bool:
        return self.design.n > _LARGE and not self.has_own_neighbours

    @cached_property
    def cells(self) -> SparseSolver:
        """The preconditioner whose variables are single cells."""
        best = _BEST_NEIGHBOURS[max(1, sum(size > 1 for size in self.design.mask.shape))]
        return self._sparse(best, True) if self._is_ours_to_choose else self.approximation

    @cached_property
    def _scout(self) -> SparseSolver:
        return self._sparse(FEW_NEIGHBOURS) if self._is_ours_to_choose else self.approximation

    def scout(self, model: Model) -> Solver:
        return self._scout

    def guide(self, model: Model) -> FactoringSolver:
        """Choose cells or patches. Patches stay while about right, to keep a search smooth."""
        sides = patch_sides(model, self.design, SAME_PATCHES * bool(self._patches))
        if sides is None:
            return self.cells
        if self._patches is None or not self._patches.suits(model, sides):
            self._patches = PatchSolver(self, model, sides)
        return self._patches

    def orient(self, model: Model) -> bool:
        return sum(one.orient(model) for one in {self.approximation, self.cells, self._scout}) > 0
