"""The variogram at the shortest distances, and the range and the nugget that it suggests."""

from dataclasses import dataclass

import numpy as np

from fieldfit._support.checks import Array
from fieldfit.models import Model
from fieldfit.sites import Design, Grid

_ENOUGH_CELLS = 300_000  # their differences give a start as good as the fit itself needs


def _lattice_class(values: Array, grid: Grid, cells: int) -> tuple[Array, float, int]:
    lags, total, pairs = [], 0.0, 0
    for axis in range(grid.dimension):
        lines = np.moveaxis(values, axis, 0)
        differences = lines[cells:] - lines[:-cells]
        squares = np.square(differences, out=differences)
        if count := squares.size - int(np.count_nonzero(np.isnan(squares))):
            lags.append(np.eye(grid.dimension)[axis] * cells * grid.spacing[axis])
            total, pairs = total + np.fmax(squares, 0, out=squares).sum() / count / 2, pairs + count
    return np.array(lags), total / max(1, len(lags)), pairs


def _middle_part(design: Design, y: Array) -> Array:
    """The values of a lattice in its own shape; of a large one, a slab with enough of them."""
    if design.n <= _ENOUGH_CELLS:
        return design.spread(y)
    mask = design.mask
    before = np.concatenate([[0], np.cumsum(mask.reshape(len(mask), -1).sum(axis=1))])
    first = max(0, int(np.searchsorted(before, (design.n - _ENOUGH_CELLS) / 2)) - 1)
    last = min(
        len(mask), max(first + 4, int(np.searchsorted(before, (design.n + _ENOUGH_CELLS) / 2)))
    )
    values = np.full(mask[first:last].shape, np.nan)
    values[mask[first:last]] = y[before[first] : before[last]]
    return values


@dataclass(frozen=True)
class ShortVariogram:
    """Half the mean squared difference in two classes of pairs: the nearest, and the next."""

    lags: tuple[Array, Array]
    """Some lags that are typical of each class, as rows."""
    values: tuple[float, float]
    pairs: int
    """In the first class."""

    @classmethod
    def of(cls, design: Design, y: Array, stretch: float = 1.0) -> "ShortVariogram":
        """Which pairs are the nearest depends on the `stretch`."""
        if stretch != 1:
            even = cls.of(design.squeezed(stretch), y)
            factors = np.array([1, 1, stretch])
            return cls((even.lags[0] * factors, even.lags[1] * factors), even.values, even.pairs)
        if isinstance(design.sites, Grid):
            values = _middle_part(design, y)
            near, far = (_lattice_class(values, design.sites, cells) for cells in (1, 2))
            if min(near[2], far[2]) > min(design.n / 8, 10_000):
                return cls((near[0], far[0]), (near[1], far[1]), near[2])
        some, others, distances = design.near_pairs
        coords, lags, halves = design.coords, [], []
        for columns in (slice(0, 2), slice(-3, None)):
            first = np.repeat(some, others[:, columns].shape[1])
            second = others[:, columns].ravel()
            by_length = np.argsort(distances[:, columns], axis=None)
            typical = by_length[((np.arange(16) + 0.5) / 16 * len(first)).astype(int)]
            lags.append(coords[first[typical]] - coords[second[typical]])
            halves.append(float(np.mean((y[first] - y[second]) ** 2)) / 2)
        return cls((lags[0], lags[1]), (halves[0], halves[1]), len(some))

    def _correlations(self, model: Model) -> tuple[Array, Array, Array]:
        """Rising log ranges, and the mean correlation in each class at each."""
        unit = model.replace(range=1)
        near, far = (unit.scaled_length(lags) for lags in self.lags)
        log_ranges = np.log(far.mean() or 1) + np.linspace(-5, 15, 161)
        first, second = (
            unit.correlation(np.outer(np.exp(-log_ranges), x)).mean(axis=1) for x in (near, far)
        )
        return log_ranges, first, second

    def log_range(self, model: Model, own_noise: float) -> float:
        """The range at which the model's variogram meets the first class."""
        log_ranges, near, _ = self._correlations(model)
        signal = max(self.values[0] - own_noise - model.known("nugget"), 0.02 * self.values[0])
        share = np.clip(signal / model.known("variance"), 1e-12, 0.9)
        return float(np.interp(-np.log(share), -np.log(np.maximum(1 - near, 1e-15)), log_ranges))

    def nugget(self, model: Model, total: float, own_noise: float) -> float:
        """The variogram extrapolated to distance zero, along the model's own curve."""
        first, second = (total + own_noise - value for value in self.values)  # covariances
        if not 0 < second < first:
            return max(0, min(self.values[0] - own_noise, total)) * (0.95 if second > 0 else 0.5)
        _, near, far = self._correlations(model)
        usable = far > 1e-9
        decay = np.log(np.maximum(1 - far[usable] / near[usable], 1e-15))
        lost = np.interp(
            -np.log1p(-second / first), -decay, np.log(np.maximum(1 - near[usable], 1e-15))
        )
        return float(np.clip(total - first / max(-np.expm1(lost), 1e-9), 0, 0.99 * total))
