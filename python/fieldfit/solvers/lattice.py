"""The exact matrix of a lattice with holes: FFT products inside preconditioned CG."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fieldfit import _core
from fieldfit.checks import Array
from fieldfit.errors import ConvergenceError
from fieldfit.memory import reserve
from fieldfit.models import Model, Taper
from fieldfit.models.covariance import Covariance, squared_correlation
from fieldfit.sites import Design, Grid, Sites
from fieldfit.solvers.base import Solver, System, make_layout
from fieldfit.solvers.runtime import converging, fft_plans
from fieldfit.solvers.sparse import SparseSolver, information_of
from fieldfit.solvers.terms import Balance, Estimate, Kriged, Probing, dot, inner

MAX_ITERATIONS = 2000
MAX_PROBES = 256


def reserve_lattice(sites: Sites) -> None:
    size = sites.size * {1: 320, 2: 200, 3: 480}[sites.dimension]
    reserve(size, f"a lattice of {sites.size:,} cells", "Crop or coarsen it, or fill it in tiles")


def _row_dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("kn,kn->k", a, b))


def _for_whitened(probing: Probing) -> Probing:
    """Independent signs. Hadamard probes give one colour to all the coarse sites."""
    return Probing(probing.seed, exact=probing.exact, sampling="signs")


class LatticeSolver(Solver):
    name = "lattice"
    iterative = True
    approximation: SparseSolver

    def at(self, model: Model) -> "LatticeSystem":
        return LatticeSystem(self, model)

    def product(self, covariance: _core.Covariance, vectors: Array) -> Array:
        return _core.Toeplitz(self.layout, covariance, fft_plans).multiply(vectors)

    def mean_squared_correlation(self, model: Model, weights: Array) -> float:
        return dot(weights, self.product(squared_correlation(model), weights[None])[0])


class LatticeSystem(System):
    """With G the sparse factor, the matrix M = G C G' has a unit diagonal and is near I."""

    solver: LatticeSolver

    @cached_property
    def toeplitz(self) -> _core.Toeplitz:
        return _core.Toeplitz(
            self.solver.layout, self.covariance.compiled(self.solver.taper), fft_plans
        )

    @cached_property
    def factor(self) -> _core.Factor:
        return self.solver.approximation.factor([self.covariance])

    def multiply(self, vectors: Array) -> Array:
        return self.toeplitz.multiply(vectors)

    def iterate(
        self, vectors: Array, tolerance: float, start: Array | None = None
    ) -> tuple[Array, _core.Report]:
        with converging():
            return self.toeplitz.solve(self.factor, vectors, start, tolerance, MAX_ITERATIONS)

    def solve(self, vectors: Array, tolerance: float = 1e-8) -> Array:
        return self.iterate(vectors, tolerance)[0]

    def solve_whitened(self, vectors: Array, tolerance: float) -> tuple[Array, _core.Report]:
        with converging():
            return self.toeplitz.solve_whitened(self.factor, vectors, tolerance, MAX_ITERATIONS)

    def sample(self, noise: Array, tolerance: float = 1e-6) -> Array:
        with converging():
            return self.toeplitz.colour_noise(self.factor, noise, tolerance, MAX_ITERATIONS)[0]

    def balance(self, y: Array, probing: Probing, nugget_free: bool) -> Balance:
        self.factor = self.solver.approximation.factor_near(self.model, self.noise_changes)
        n, totals = self.design.n, self.factor.totals
        traces, information = np.array(totals.traces), information_of(totals)
        rough = self.assemble(n, traces, traces, information)
        noise_share = 1 - rough.expected_signal / n
        # A solve's error enters y'a squared, and a'a, which the noise's share weighs, as it is.
        first_order = math.sqrt(max(1 - noise_share, 1e-6) / n) / max(
            noise_share, nugget_free, 1e-9
        )
        tolerance = probing.tolerance * min(n**-0.25, first_order)

        negligible = not nugget_free and noise_share < 1e-3 * probing.tolerance / math.sqrt(n)
        count = n if probing.exact else probing.count or (1 if n > 10_000 else 8)
        vectors = np.empty((1 if negligible else 2, n))  # the first probe shares y's transforms
        vectors[0] = y
        self.solver.draw_probes(probing, 0, vectors[1:])
        warm = probing.start is not None and probing.start.shape == vectors.shape
        solved, report = self.iterate(vectors, tolerance, probing.start if warm else None)
        probing.start, probing.iterations = solved, max(probing.iterations, report.iterations)
        if not negligible:
            # Standard errors of the estimates, per unit of error in each trace.
            weights = np.array([self.covariance.nugget, 1.0])[: len(traces)] / rough.signal_spread
            weights[0] = max(weights[0], nugget_free / rough.white_spread)
            if self.design.noise is None:  # u'C^-1 u is of second order too
                tolerance = max(
                    tolerance, probing.tolerance * min(0.1, 1 / math.sqrt(weights @ traces + 1e-9))
                )
            traces = self._traces(probing, count, (vectors[1:], solved[1:]), weights, tolerance)
        return self.assemble(report.forms[0], self.noise_quadratics(solved[0]), traces, information)

    def _other_controls(self) -> list[_core.InverseTrace]:
        """No control variate, and the circulant inverse. The taper keeps its embedding positive."""
        grid, layout = self.design.sites, self.solver.layout
        assert isinstance(grid, Grid)
        radius = min(
            (size - 1) * step
            for size, step in zip(grid.shape, grid.spacing, strict=True)
            if size > 1
        )
        noise = self.covariance.nugget + (
            0 if self.design.noise is None else float(self.design.noise.mean())
        )
        even = Covariance(self.covariance.terms, noise).compiled(Taper(radius, "wendland2"))
        return [
            _core.InverseTrace(layout),
            *([_core.InverseTrace(layout, even, fft_plans)] if noise else []),
        ]

    def _traces(
        self,
        probing: Probing,
        count: int,
        first: tuple[Array, Array],
        weights: Array,
        tolerance: float,
    ) -> Array:
        """Along `noise_changes`, with whichever control variate leaves the least error."""
        layout, goal = self.solver.layout, 0.5 * probing.tolerance
        adapt = probing.count is None and not probing.exact

        def estimates(control: _core.InverseTrace) -> Array:
            return np.array([control.estimate(bool(k)) for k in range(len(weights))]).T

        controls = [
            _core.InverseTrace(layout, self.factor)
            if probing.control_variate
            else _core.InverseTrace(layout)
        ]
        controls[0].add(*first)
        if (
            probing.control_variate
            and not probing.exact
            and estimates(controls[0])[1] @ weights > goal
        ):
            controls += self._other_controls()
            for control in controls[1:]:
                control.add(*first)
        done = 1
        while True:
            for probes in self.solver.probe_batches(probing, done, count):
                solved = self.solve(probes, tolerance)
                for control in controls:
                    control.add(probes, solved)
            values, errors = min(map(estimates, controls), key=lambda one: float(one[1] @ weights))
            probing.count, probing.error = count, float(errors @ weights) * (not probing.exact)
            if not adapt or probing.error <= goal or count >= MAX_PROBES:
                return np.asarray(values)
            done, count = count, 2 * count if count > 1 else 4

    def _corrections(self, probes: Array, changes: Sequence[Covariance], tolerance: float) -> Array:
        """Per probe, estimates of tr log M and of its derivatives tr(M^-1 dM).

        M has a unit diagonal for every model, so tr(M - I) and tr dM are zero. Taking their
        estimates away leaves errors of second order in M - I.
        """
        factor = self.factor
        solved, report = self.solve_whitened(probes, tolerance)
        t = factor.multiply_transposed(probes, 0)
        ct = self.multiply(t)
        columns = [np.array(report.forms) - _row_dots(t, ct) + _row_dots(probes, probes)]
        if changes:
            w = solved - probes
            s = factor.multiply_transposed(w, 0)
            cs = self.multiply(s)
            for j, change in enumerate(changes, 1):
                columns.append(
                    _row_dots(w, factor.multiply(ct, j))
                    + _row_dots(s, self.solver.apply(change, t))
                    + _row_dots(probes, factor.multiply(cs, j))
                )
        return np.column_stack(columns)

    def determinant(
        self, changes: Sequence[Covariance], probing: Probing
    ) -> tuple[Estimate, Array]:
        self.factor = self.solver.approximation.factor([self.covariance, *changes])
        n, totals = self.design.n, self.factor.totals
        signs = _for_whitened(probing)
        tolerance = probing.tolerance / math.sqrt(n)
        adapt = probing.count is None and not probing.exact
        count = n if probing.exact else probing.count or (4 if n > 10_000 else 8)
        rows = np.empty((0, 1 + len(changes)))
        while len(rows) < count:
            batches = self.solver.probe_batches(signs, len(rows), count)
            rows = np.vstack([rows, *(self._corrections(u, changes, tolerance) for u in batches)])
            scatter = (
                (rows - rows.mean(axis=0))
                * (not probing.exact)
                / math.sqrt(count * max(count - 1, 1))
            )
            if changes:  # in standard errors of the worst combination of parameters
                spread = np.sqrt(information_of(totals).diagonal()) + 1e-300
                weight = np.linalg.pinv(information_of(totals) / np.outer(spread, spread))
                scores = scatter[:, 1:] / spread / 2
                probing.error = math.sqrt(
                    max(0, np.linalg.eigvals(scores.T @ scores @ weight).real.max())
                )
            if adapt and probing.error > 0.5 * probing.tolerance:
                count = min(2 * count, MAX_PROBES)
        probing.count = count
        mean = rows.mean(axis=0)
        error = float(np.linalg.norm(scatter[:, 0]))
        return Estimate(totals.log_determinant + float(mean[0]), error), totals.traces + mean[1:]

    def information(self, changes: Sequence[Covariance], probing: Probing) -> Array:
        """The factor's own where M is within 5% of I; otherwise, or if asked, from probes."""
        n, factor, signs = self.design.n, self.factor, _for_whitened(probing)

        def whitened(covariance: Covariance, vectors: Array) -> Array:
            return factor.multiply(
                self.solver.apply(covariance, factor.multiply_transposed(vectors, 0)), 0
            )

        if probing.count is None and not probing.exact:
            probes = next(self.solver.probe_batches(signs, 0, 2))
            if np.mean((whitened(self.covariance, probes) - probes) ** 2) < 0.05**2:
                return self.rough_information(changes)
        count = n if probing.exact else probing.count or 32
        tolerance = 1e-2 * probing.tolerance
        total = np.zeros((len(changes),) * 2)
        for probes in self.solver.probe_batches(signs, 0, count):
            solved = self.solve_whitened(probes, tolerance)[0]
            left = [
                self.solve_whitened(whitened(change, probes), tolerance)[0] for change in changes
            ]
            right = [whitened(change, solved) for change in changes]
            total += [[_row_dots(a, b).sum() for a in left] for b in right]
        return (total + total.T) / (4 * count)

    def krige(
        self, vectors: Array, targets: Design, variance: bool, tolerance: float = 1e-7
    ) -> Kriged:
        try:
            solved = self.solve(vectors, tolerance)
        except ConvergenceError:
            # Rounding stops the residual early only where neighbouring cells differ far less than
            # the field varies, and the error of a prediction is on the scale of those differences.
            solved = self.solve(vectors, max(tolerance, 1e-5))
        signal = Covariance.signal(self.model).compiled(self.solver.taper)
        joined = self.design.joined(targets)
        if joined and 50 * joined[0].sites.size < self.design.n * targets.n:
            both, data, wanted = joined
            reserve_lattice(both.sites)
            weights = np.zeros((len(solved), both.n))
            weights[:, data] = solved
            means = _core.Toeplitz(make_layout(both), signal, fft_plans).multiply(weights)[
                :, wanted
            ]
        else:
            means = signal.product(targets.coords, self.design.coords, solved)
        variances = self.local_kriging(vectors[:0], targets)[1] if variance else None
        return Kriged(means, variances, inner(vectors, solved))
