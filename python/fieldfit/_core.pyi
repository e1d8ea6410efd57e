from collections.abc import Callable, Sequence

from fieldfit._support.checks import Array, Indices, Mask

class NotConverged(Exception): ...

class Sampling:
    gaussian: Sampling
    signs: Sampling
    hadamard: Sampling

class Correlation:
    nu: float
    @staticmethod
    def matern(nu: float, /) -> Correlation: ...
    @staticmethod
    def wave(frequency: float, /) -> Correlation: ...
    @staticmethod
    def compact(power: int, coefficients: Sequence[float], /) -> Correlation: ...
    def at(self, distance: float, /) -> float: ...

class Term:
    def __init__(self, curve: Correlation, metric: Sequence[float], weight: float, /) -> None: ...

class Covariance:
    def __init__(
        self, terms: Sequence[Term], taper: Term | None, nugget: float, noise_weight: float, /
    ) -> None: ...
    def matrix(self, rows: Array, columns: Array, /) -> Array: ...
    def product(self, rows: Array, columns: Array, vectors: Array, /) -> Array: ...

class Layout:
    @staticmethod
    def lattice(
        shape: Sequence[int], steps: Sequence[Sequence[float]], mask: Mask, noise: Array | None, /
    ) -> Layout: ...
    @staticmethod
    def points(coords: Array, noise: Array | None, /) -> Layout: ...

class RowTotals:
    log_determinant: float
    squared_norm: float
    least_pivot: float
    traces: list[float]
    information: list[float]

class Pattern:
    rows: int
    def __init__(
        self, layout: Layout, metric: Sequence[float], neighbours: int, /, sample: int = 0
    ) -> None: ...
    def vecchia_terms(
        self, covariances: Sequence[Covariance], vectors: Array, /
    ) -> tuple[RowTotals, Array]: ...

class Optimum:
    log_range: float
    nugget: float
    polar: tuple[float, float]
    variance: float
    log_likelihood: float
    def __init__(self, log_range: float, nugget: float, polar: tuple[float, float], /) -> None: ...

class Scoring:
    def __init__(
        self,
        term: Term,
        spacing: float,
        log_ranges: tuple[float, float],
        least_nugget: float,
        turns: bool,
        polar_precision: float,
        longest_polar: float,
        tolerance: float,
        least_pivot: float,
    ) -> None: ...
    def climb(
        self, pattern: Pattern, start: Optimum, vectors: Array, /
    ) -> tuple[Optimum, Optimum]: ...

class Whitener:
    totals: RowTotals
    def multiply(self, vectors: Array, which: int, /) -> Array: ...
    def multiply_transposed(self, vectors: Array, which: int, /) -> Array: ...
    def precondition(self, vectors: Array, /) -> Array: ...

class Factor(Whitener):
    firm: bool
    def __init__(
        self, pattern: Pattern, covariances: Sequence[Covariance], firm: bool, /
    ) -> None: ...
    def grams(self, vectors: Array, /) -> Array: ...
    def entries(self) -> tuple[Array, Array]: ...
    def diagonal(self) -> Array: ...
    def solve(self, vectors: Array, /) -> Array: ...

class Patches:
    bytes: int
    def __init__(
        self,
        layout: Layout,
        sides: Sequence[int],
        metric: Sequence[float],
        neighbours: int,
        noise: Array | None = None,
        /,
    ) -> None: ...

class PatchFactor(Whitener):
    def __init__(self, patches: Patches, covariances: Sequence[Covariance], /) -> None: ...

class Report:
    iterations: int
    residual: float
    forms: list[float]

class Toeplitz:
    def __init__(
        self,
        layout: Layout,
        covariance: Covariance,
        plans: Callable[[int], list[tuple[int, int]]],
        /,
    ) -> None: ...
    def multiply(self, vectors: Array, /) -> Array: ...
    def multiply_onto(self, targets: Layout, vectors: Array, /) -> Array: ...
    def solve(
        self, factor: Whitener, vectors: Array, start: Array | None, tolerance: float, limit: int, /
    ) -> tuple[Array, Report]: ...
    def solve_about_trend(
        self, factor: Whitener, vectors: Array, tolerance: float, limit: int, /
    ) -> tuple[Array, Array]: ...
    def solve_whitened(
        self, factor: Whitener, vectors: Array, tolerance: float, limit: int, /
    ) -> tuple[Array, Report]: ...
    def colour_noise(
        self, factor: Factor, vectors: Array, tolerance: float, limit: int, /
    ) -> tuple[Array, Report]: ...

class Line:
    def __init__(self, steps: Array, /) -> None: ...
    def multiply(self, covariance: Covariance, vectors: Array, /) -> Array: ...

class Kalman:
    log_determinant: float
    least_pivot: float
    def __init__(self, line: Line, covariance: Covariance, noise: Array | None, /) -> None: ...
    def whiten(self, vectors: Array, /) -> Array: ...
    def colour(self, vectors: Array, /) -> Array: ...
    def solve(self, vectors: Array, /) -> Array: ...
    def smooth(self, vectors: Array, /) -> Array: ...
    def variances(self) -> Array: ...
    def along(self, changes: Sequence[Covariance], vector: Array, /) -> tuple[Array, Array]: ...

class SparseCholesky:
    pairs: int
    entries: int
    def __init__(self, coords: Array, radius: float, noise: Array | None, /) -> None: ...
    def factor(self, covariance: Covariance, /) -> float: ...
    def traces(self, changes: Sequence[Covariance], scales: Array | None, /) -> list[float]: ...
    def solve(self, vectors: Array, /) -> Array: ...
    def colour_noise(self, vectors: Array, /) -> Array: ...
    def multiply(self, covariance: Covariance, vectors: Array, /) -> Array: ...

def moves_to_mean(
    is_open: Mask,
    tensors: Array,
    weights: Array | None,
    tension: float,
    cells: Indices,
    values: Array,
    /,
) -> Array: ...
def precision_rows(
    is_open: Mask, tensors: Array, weights: Array | None, level: float, cells: Indices, /
) -> tuple[Indices, Indices, Array, Array]: ...

class Dissection:
    entries: int
    def __init__(
        self, starts: Indices, columns: Indices, cells: Indices, width: int, /
    ) -> None: ...

class FrontalCholesky:
    def __init__(
        self, tree: Dissection, starts: Indices, columns: Indices, values: Array, /
    ) -> None: ...
    def log_determinant(self) -> float: ...
    def solve(self, vectors: Array, /) -> Array: ...
    def colour(self, vectors: Array, /) -> Array: ...
    def folded_inverse(self, starts: Indices, columns: Indices, /) -> Array: ...

class InverseTrace:
    def __init__(
        self,
        layout: Layout,
        control: Whitener | Covariance = ...,
        plans: Callable[[int], list[tuple[int, int]]] = ...,
        /,
    ) -> None: ...
    def add(self, probes: Array, solutions: Array, /) -> None: ...
    def estimate(self, by_noise: bool, /) -> tuple[float, float]: ...

def draw_probes(
    layout: Layout, sampling: Sampling, seed: int, first: int, out: Array, /
) -> None: ...

class Neighbourhoods:
    def __len__(self) -> int: ...
    def krige(self, covariance: Covariance, /) -> tuple[Array, Array]: ...

def waves(frequencies: Sequence[float] | Array, times: Array, /) -> Array: ...
def nearest(sites: Array, places: Array, count: int, /) -> tuple[Array, Indices]: ...
def krige_locally(
    covariance: Covariance,
    sites: Array,
    noise: Array | None,
    vectors: Array,
    targets: Array,
    budget: int,
    among_data: float,
    by_data: bool,
    kept: Neighbourhoods | None,
    /,
) -> tuple[Array, Array]: ...
def krige_cells(
    covariance: Covariance,
    layout: Layout,
    vectors: Array,
    wanted: Mask,
    budget: int,
    among_data: float,
    kept: Neighbourhoods | None,
    /,
) -> tuple[Array, Array]: ...
def error_map(
    covariance: Covariance,
    layout: Layout,
    wanted: Mask,
    budget: int,
    among_data: float,
    margin: float,
    power: float,
    /,
) -> Array: ...
def markov_solve(
    layout: Layout, order: int, step: float, variance: float, nugget: float, vectors: Array, /
) -> tuple[Array, float, float, float]: ...
def large_jumps(
    values: Array, middle: float, overall: float, steps: Sequence[float], least: float, /
) -> Array: ...
def set_watcher(function: Callable[[], object] | None, /) -> None: ...
def solves_made() -> float: ...

class Team:
    def join(self) -> None: ...
    def cancel(self) -> None: ...
    def leave(self) -> None: ...

def smooth_past(times: Array, values: Array, lag: float, first: float) -> Array: ...
def distances_to(marked: Mask, steps: Sequence[float]) -> Array: ...
def set_threads(count: int, /) -> None: ...
def instruction_sets() -> list[str]: ...
def use_instruction_set(index: int, /) -> None: ...
