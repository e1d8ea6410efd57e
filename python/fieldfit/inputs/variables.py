"""Several variables on the same sites, as the layers of one stack."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from fieldfit._support.checks import Array, Mask
from fieldfit._support.extras import require
from fieldfit.errors import InputError
from fieldfit.inputs.coordinates.frames import Frame
from fieldfit.inputs.coordinates.places import Coordinate
from fieldfit.inputs.cubes import cf
from fieldfit.inputs.cubes.arrays import ArraySource
from fieldfit.inputs.cubes.packing import holds_classes
from fieldfit.inputs.field import Field, library_of
from fieldfit.inputs.source import Layers, Layout, Source, Stack
from fieldfit.inputs.spelling.names import listed


class Single(Stack):
    """One field, whose results have no axis for layers."""

    def __init__(self, field: Field) -> None:
        self._values, self.field = field.values, Field.empty(field.sites, field.labels)

    @functools.cached_property
    def layers(self) -> Layers:  # type: ignore[override]  # a bare array needs no pandas
        return Layers(require("pandas", "io").DataFrame(index=range(1)), ())

    def values(self, layer: int) -> Array:
        return self._values

    def with_unplaced(self, result: Any) -> Any:
        return self.field.labels.with_unplaced(result)

    def wrap(self, array: Array) -> Any:
        return self.field.labels.wrap(array.squeeze(-1 - len(self.field.sites.shape)))

    def per_layer(self, words: Any) -> Any:
        return words[0]


def _joined(results: dict[Any, Any], axis: int) -> Any:
    """A Dataset or a DataFrame. Bare arrays get another axis."""
    library = library_of(next(iter(results.values())))
    if library == "xarray":
        return require("xarray", "io").Dataset(results)
    if library == "pandas":
        return require("pandas", "io").concat(results, axis=1)
    return np.stack(list(results.values()), axis)


class VariableLayout(Layout):
    """All the layers of the first variable, then those of the second."""

    def __init__(self, parts: Mapping[Any, Layout]) -> None:
        self.parts: dict[Hashable, Layout] = dict(parts)
        first = next(iter(parts.values()))
        self.field, inner, self._depth = first.field, first.layers, len(first.layers)
        each = np.tile(np.arange(len(inner)), len(parts))
        keys = inner.keys.iloc[each].reset_index(drop=True)
        key = "variable" + "_" * ("variable" in keys)
        keys.insert(0, key, [name for name in parts for _ in range(len(inner))])
        lines = tuple(dataclasses.replace(one, values=one.values[each]) for one in inner.lines)
        self.layers = Layers(keys, (len(parts), *inner.shape), lines, inner.counted)

    def locate(self, layer: int) -> tuple[Hashable, int]:
        """Its variable, and its number among that one's layers."""
        return list(self.parts)[layer // self._depth], layer % self._depth

    def field_of(self, layer: int) -> Field:
        return self.parts[self.locate(layer)[0]].field

    def present(self, layer: int) -> Mask | None:
        name, number = self.locate(layer)
        return self.parts[name].present(number)

    def part(self, thing: Any, layer: int) -> Any:
        name, number = self.locate(layer)
        if hasattr(thing, "data_vars") or (library_of(thing) == "pandas" and thing.ndim == 2):
            thing = thing.get(name, thing)
        return self.parts[name].part(thing, number)

    def wrap(self, array: Array) -> Any:
        axis = array.ndim - 1 - len(self.field.sites.shape)
        pieces = zip(self.parts.items(), np.split(array, len(self.parts), axis), strict=True)
        return _joined({name: part.wrap(piece) for (name, part), piece in pieces}, axis)


class VariableStack(VariableLayout, Stack):
    def __init__(self, stacks: Mapping[Any, Stack], whole: Any) -> None:
        super().__init__(stacks)
        self.stacks: dict[Hashable, Stack] = dict(stacks)
        self.whole = whole

    @property
    def arrays(self) -> list[Any]:
        return [array for one in self.stacks.values() for array in one.arrays]

    def values(self, layer: int) -> Array:
        name, number = self.locate(layer)
        return self.stacks[name].values(number)

    def assemble(self, layers: Any) -> Any:
        axis = layers.ndim - 1 - len(self.arrays[0].shape[len(self.layers.shape) - 1 :])
        found = {}
        for k, (name, stack) in enumerate(self.stacks.items()):
            own = slice(k * self._depth, (k + 1) * self._depth)
            found[name] = stack.assemble(layers[(slice(None),) * axis + (own,)])
        return _joined(found, axis)

    def with_unplaced(self, result: Any) -> Any:
        if library_of(result) != "xarray":
            return result
        return result.assign({k: one.with_unplaced(result[k]) for k, one in self.stacks.items()})

    def with_the_rest(self, result: Any) -> Any:
        return result if self.whole is None else self.whole.assign(result.data_vars)

    def per_layer(self, words: Any) -> Any:
        keys = self.layers.keys
        if isinstance(words, np.ndarray):
            return keys.assign(status=words).set_index(list(keys))["status"]
        first = next(iter(self.stacks.values())).per_layer(words[: self._depth])
        status = first.expand_dims({keys.columns[0]: list(self.stacks)})
        return status.copy(data=words.reshape(status.shape))


class Variables(Source):
    """`whole` is the Dataset that they came in, if any."""

    def __init__(self, sources: Mapping[Any, Source], whole: Any = None) -> None:
        self._sources, self._whole = dict(sources), whole
        self._first = next(iter(sources.values()))
        self.data = self._first.data

    @classmethod
    def of_dataset(cls, dataset: Any, reserved: tuple[Any, ...]) -> "Variables":
        """Those measurements that have the most dimensions."""
        numeric = {
            name: one
            for name, one in dataset.data_vars.items()
            if name not in reserved and one.ndim and one.dtype.kind in "fiu"
        }
        marked = dataset.set_coords(list(numeric))
        places = [k for k in numeric if cf.coordinate_role(marked, k) in ("lon", "lat", "x", "y")]
        measured = [k for k, one in numeric.items() if k not in places and not holds_classes(one)]
        if not measured:
            raise InputError(f"the Dataset has no measurements: {listed(list(dataset.data_vars))}")
        dataset, most = dataset.set_coords(places), max(numeric[name].ndim for name in measured)
        arrays = [dataset[name] for name in measured if numeric[name].ndim == most]
        return cls.of_arrays(arrays, dataset, dataset)

    @classmethod
    def of_arrays(
        cls, arrays: list[Any], others: Mapping[Any, Any], whole: Any = None
    ) -> "Variables":
        first = arrays[0]
        if strange := [one.name for one in arrays if dict(one.sizes) != dict(first.sizes)]:
            raise InputError(
                f"{listed(strange)} and {first.name} have different dimensions, "
                "so they cannot be filled together; choose among them"
            )
        return cls(
            {one.name: ArraySource(one.transpose(*first.dims), others) for one in arrays}, whole
        )

    def dimension(self) -> int:
        return self._first.dimension()

    def layers(self, stretched: bool = False) -> Layers:
        return self.stack(unread=True).layers

    def field(self, stretched: bool = False) -> Field:
        raise InputError(f"pass one variable, not several: {listed(list(self._sources))}")

    def stack(self, unread: bool = False) -> VariableStack:
        """Arrays with one field each are read at once, unless they are to stay `unread`."""
        is_layered = self._first.layers() is not None
        is_layered |= unread and isinstance(self._first, ArraySource)
        stacks = {
            name: one.stack() if is_layered else Single(one.field())
            for name, one in self._sources.items()
        }
        return VariableStack(stacks, self._whole)

    def targets(self, frame: Frame) -> Field:
        return self._first.targets(frame)

    def layered_targets(self, frame: Frame, layers: Layers) -> Layout | None:
        return self._first.layered_targets(frame, layers)

    def key_like(self, name: Any, layers: Layers) -> Coordinate | None:
        return self._first.key_like(name, layers)

    def variable(self, name: str) -> Any:
        return self._first.variable(name)
