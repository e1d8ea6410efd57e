"""The result of a fill."""

import copy
import functools
import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fieldfit._support.checks import Seed, generator, whole
from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.filling.account import Account
from fieldfit.filling.averages import Pieces, zonal
from fieldfit.fitting.result import Fit
from fieldfit.prediction.distributions import Prediction
from fieldfit.zones.results import Zonal


@dataclass(frozen=True, eq=False, repr=False)
class Filled(Prediction):
    """What `fill` returns. It unpacks as `mean, std`.

    Attributes
    ----------
    mean
        The fill, with the data where they were observed, in the layout and labels of the input.
    std
        The standard deviation of a new observation, or `None` if it was not asked for.
    """

    fit: Fit | None = None
    """The `Fit` behind it; `None` for constant values, and for a stack."""
    selection: Any = None
    """How the model was chosen, if it was; of a stack, how its layers borrow."""
    slices: Any = None
    """Of a stack: a DataArray or a Series that says of each layer what was fitted, or why
    nothing.
    """
    fits: dict[tuple[int, ...], Fit] = field(default_factory=dict)
    """Of a stack in memory: the fit of each layer, by its index."""
    draw: Callable[[int, np.random.Generator], Any] | None = None
    """What `sample` calls."""
    hidden: int = 0
    """The number of values that `gaps` or `outliers` made gaps. A lazy fill does not count them."""
    driven: dict[tuple[int, ...], Fit] = field(default_factory=dict)
    """Of a table of series in memory: the fit of each column that other columns help, with those
    as its covariates.
    """
    pieces: Callable[[], Pieces] | None = None
    """What `average` and `total` call."""
    account: Account | None = None
    """The call that made it, and its warnings."""

    def _zonal(self, over: Any, is_total: bool, samples: int | None, seed: Seed) -> Zonal:
        if self.pieces is None:
            raise InputError("averages and totals need a fill of values that add, unlike angles")
        return zonal(self.pieces(), over, is_total, samples, seed)

    def average(self, over: Any = None, *, samples: int | None = None, seed: Seed = 0) -> Zonal:
        """The average over each zone or period, with its error. Observed values count as known.

        Parameters
        ----------
        over
            A block's shape in cells, polygons, a raster or a column of zone labels, or a frequency
            such as "1MS". For a stack, also zones and a frequency as a pair; the frequency "all"
            takes all its dates. By default all the sites are one zone.
        samples
            Their number, where the errors cannot be exact. By default from 200 to 2,000.
        seed
            Of those samples.
        """
        return self._zonal(over, False, samples, seed)

    def total(self, over: Any = None, *, samples: int | None = None, seed: Seed = 0) -> Zonal:
        """The sum of the values in each zone or period. A cell that is cut counts by its share.

        Parameters
        ----------
        over, samples, seed
            As in `average`.
        """
        return self._zonal(over, True, samples, seed)

    def report(self, path: Any = None) -> str:
        """One self-contained HTML page: the data, the fill, what was chosen, and the warnings.

        Parameters
        ----------
        path
            A file to write it to. It is returned in any case.
        """
        return str(importlib.import_module("fieldfit.reports").of_fill(self, path))

    def _repr_html_(self) -> str:
        return str(importlib.import_module("fieldfit.reports").in_short(self))

    def sample(self, n: int = 1, seed: Seed = None) -> Any:
        """`n` complete fields that the data allow, along a new first axis.

        Each has the data where they were observed, and noise like theirs in the gaps.

        Parameters
        ----------
        n
            The number of fields.
        seed
            A whole number or a NumPy generator, for the same result each time.
        """
        if self.draw is None:
            raise InputError("this result did not come from a fill, so it has no samples")
        rng = generator(seed)
        if rng is seed and hasattr(self.view, "computed"):  # Dask could not advance the caller's
            rng = rng.spawn(1)[0]
        return self.draw(whole("n", n), rng)

    def compute(self, **options: Any) -> Self:
        """Of a lazy fill, all its parts in one pass.

        Parameters
        ----------
        **options
            Passed to `dask.compute`.
        """
        view: Any = self.view
        if not hasattr(view, "computed"):
            return self
        lazy = {name: vars(self).get(name) for name in ("mean", "std", "slices", "selection")}
        done, fills = require("dask", "dask").compute(lazy, view.fills, **options)
        result, view = copy.copy(self), view.computed(fills)
        vars(result).update(done, view=view, draw=view.draw)
        return result

    def summary(self) -> str:
        """What was chosen and fitted, in words."""
        if self.slices is not None:
            words, choice = self.slices, self.selection
            if getattr(words, "chunks", None):
                words, choice = require("dask", "dask").compute(words, choice)
            words = words.to_series() if hasattr(words, "dims") else words
            with require("pandas", "io").option_context("display.max_colwidth", None):
                lines = words.str.ljust(words.str.len().max()).to_string().splitlines()
            listing = "\n".join(map(str.rstrip, lines))
            return listing if choice is None else f"{choice.summary()}\n\n{listing}"
        parts = [part.summary() for part in (self.selection, self.fit) if part]
        return "\n\n".join(parts) or "The values are constant, and so is the fill."

    def __repr__(self) -> str:
        shape = dict(self.mean.sizes) if hasattr(self.mean, "data_vars") else self.mean.shape
        return f"Filled(shape={shape}, fit={self.fit!r})"


class DeferredFill(Filled):
    """Of one Dask-backed field. Its `fit` and `selection` are computed when first used."""

    _find: Callable[[], Any]

    @classmethod
    def of(cls, mean: Any, std: Any, view: Any, find: Callable[[], Any]) -> Self:
        """`find` gives something that has those."""
        result = object.__new__(cls)
        vars(result).update(
            mean=mean,
            std=std,
            view=view,
            draw=view.draw,
            fits={},
            driven={},
            pieces=view.pieces,
            _find=find,
        )
        return result

    @functools.cached_property
    def _found(self) -> Any:
        return self._find()

    @property
    def fit(self) -> Any:
        return self._found.fit

    @property
    def selection(self) -> Any:
        return self._found.selection

    def __repr__(self) -> str:
        return f"Filled(shape={self.mean.shape}, lazy)"
