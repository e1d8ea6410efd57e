"""Finished tiles on disk, from which a run resumes and the output is assembled."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fieldfit._support.checks import Array
from fieldfit.errors import WriteError
from fieldfit.filling.layer_fill import UnitFill
from fieldfit.filling.orientation import Orientation
from fieldfit.filling.run import Key, Product, Run, product_of
from fieldfit.filling.tiling import Box
from fieldfit.filling.unit import Unit


@dataclass(frozen=True)
class Store:
    """Each unit's array has the shape (products or samples, layers, cells...)."""

    folder: Path
    suffix: str = ""

    def _path(self, key: Key) -> Path:
        return self.folder / f"{key[0]}-{key[1]}{self.suffix}.npy"

    def has(self, key: Key) -> bool:
        try:
            self.load(key)
        except (OSError, ValueError, EOFError):
            return False
        return True

    def load(self, key: Key) -> Any:
        return np.load(self._path(key), mmap_mode="r")

    def save(self, key: Key, array: Array) -> None:
        """It takes its name only once it is whole."""
        path = self._path(key)
        try:
            with (partial := path.with_suffix(".partial")).open("wb") as file:
                np.save(file, array)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        except OSError as error:
            raise WriteError(
                f"a tile could not be kept in {self.folder}: {error.strerror or error}"
            ) from error


def _products(products: Sequence[Product], _: Unit, filled: UnitFill) -> Array:
    return np.array([[product_of(layer, one) for layer in filled.layers] for one in products])


def keeping(products: Sequence[Product]) -> Callable[[Unit, UnitFill], Array]:
    """For `Run.fills`: each unit's array of these."""
    return functools.partial(_products, products)


class Joined:
    """Stored tiles, which slice like an array of (products or samples, layers, stored cells...)."""

    dtype = np.dtype(float)

    def __init__(self, store: Store, run: Run, count: int) -> None:
        field = run.job.reader.stack.field
        self._store, self._tiling, self._places = store, run.tiling, run.job.places
        self._orientation = Orientation.of(field.labels, field.sites)
        self.shape = (count, len(self._places), *self._orientation.shape)
        self.ndim = len(self.shape)

    def _layer(self, number: int, layer: int, stored: Box) -> Array:
        (group, place), part = self._places[layer], self._orientation.part(stored)
        return part.from_grid(
            self._tiling.joined(part.box, lambda k: self._store.load((group, k))[number, place])
        )

    def __getitem__(self, key: Box) -> Array:
        numbers, layers = (range(size)[cut] for size, cut in zip(self.shape, key[:2], strict=False))
        return np.array([[self._layer(k, layer, key[2:]) for layer in layers] for k in numbers])
