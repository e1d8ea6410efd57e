"""One interface to the algebra of a covariance matrix, and its forms."""

from fieldfit._support.threads import running
from fieldfit.solvers.base import Solver, System
from fieldfit.solvers.choice import choose_solver
from fieldfit.solvers.dense import DenseSolver
from fieldfit.solvers.kalman import KalmanSolver
from fieldfit.solvers.lattice import LatticeSolver
from fieldfit.solvers.sparse import SparseSolver
from fieldfit.solvers.tapered import TaperedSolver

__all__ = [
    "DenseSolver",
    "KalmanSolver",
    "LatticeSolver",
    "Solver",
    "SparseSolver",
    "System",
    "TaperedSolver",
    "choose_solver",
    "running",
]
