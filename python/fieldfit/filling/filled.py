"""The result of a fill."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fieldfit._support.checks import Seed, generator, whole
from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.fitting.result import Fit
from fieldfit.prediction.distributions import Prediction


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
            with require("pandas", "io").option_context("display.max_colwidth", None):
                listing = str((words.to_series() if hasattr(words, "dims") else words).to_string())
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
            mean=mean, std=std, view=view, draw=view.draw, fits={}, driven={}, _find=find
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
