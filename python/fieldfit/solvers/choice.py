"""The choice of a solver for some sites."""

from fieldfit._support.checks import one_of, whole
from fieldfit.errors import InputError
from fieldfit.models import Model
from fieldfit.sites import Design, Grid, Points
from fieldfit.solvers.base import NEIGHBOURS, Solver
from fieldfit.solvers.dense import DenseSolver
from fieldfit.solvers.gmrf.precision import check_markov
from fieldfit.solvers.gmrf.solver import MarkovSolver
from fieldfit.solvers.kalman import KalmanSolver, has_states
from fieldfit.solvers.lattice import LatticeSolver
from fieldfit.solvers.sparse import SparseSolver

# Up to these sizes a dense factorisation is about as quick as the alternative, or worth the wait.
DENSE_CELLS = 1000
DENSE_POINTS = 2500
DENSE_POINTS_IF_EXACT = 10_000
FEW_POINTS = 500

_SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver for solver in (DenseSolver, KalmanSolver, LatticeSolver, SparseSolver)
}
SOLVER_NAMES = ("auto", *_SOLVERS)


def choose_solver(
    design: Design,
    name: str = "auto",
    neighbours: int | None = None,
    *,
    exact: bool = False,
    model: Model | None = None,
) -> Solver:
    """Make the named solver, or the one for these sites. `exact` extends the dense one's reach.

    Kalman's filter is taken for a `model` with a cycle or several terms, and wherever the exact
    answer would otherwise be out of reach. Among barriers there is only the Markov solver.
    """
    if design.ground:
        if model:
            check_markov(model)
        return MarkovSolver(design)
    on_grid = isinstance(design.sites, Grid)
    if is_open := one_of("solver", name, SOLVER_NAMES) == "auto":
        limit = DENSE_CELLS if on_grid else DENSE_POINTS_IF_EXACT if exact else DENSE_POINTS
        small = design.n <= limit or design.dimension > 3
        name = "dense" if small else "lattice" if on_grid else "sparse"
        if model and has_states(design, model):
            is_needed = not model.is_simple or (exact and name == "sparse")
            name = "kalman" if is_needed else name
    if name == "kalman" and design.dimension != 1:
        raise InputError(f"the kalman solver needs a series, not {design.dimension} coordinates")
    if name == "lattice" and not on_grid:
        raise InputError("the lattice solver needs a Grid, or points that lie on one")
    if name == "sparse" and design.dimension > 3:
        raise InputError(f"the sparse solver needs at most 3 dimensions, not {design.dimension}")
    solver = _SOLVERS[name](
        design, NEIGHBOURS if neighbours is None else whole("neighbours", neighbours)
    )
    solver.has_own_neighbours = neighbours is not None
    if isinstance(solver, DenseSolver):
        solver.was_asked = not is_open
    return solver


def for_repeated_work(design: Design, name: str) -> str:
    """Name the solver for folds. Dense algebra is worth its wait once, but not for every fold."""
    is_many = isinstance(design.sites, Points) and design.n > FEW_POINTS
    return "sparse" if name == "auto" and is_many and design.dimension in (2, 3) else name
