"""The store of finished tiles on disk, from which a fill resumes and its result is read."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fieldfit._support.checks import Array
from fieldfit._support.extras import require
from fieldfit._support.threads import after_fork
from fieldfit._support.version import VERSION
from fieldfit.errors import InputError, WriteError
from fieldfit.filling.layer_fill import LayerFill, Product
from fieldfit.filling.plan import Key, Plan
from fieldfit.filling.store import Store
from fieldfit.filling.survey import CHANGED
from fieldfit.filling.unit import Unit
from fieldfit.inputs.orientation import Orientation
from fieldfit.inputs.windows import STREAMED, block_shape
from fieldfit.models import Treatment
from fieldfit.prediction.distributions import Distribution
from fieldfit.sites.tiling import Box, Tiling

Paths: TypeAlias = Callable[[Key], Path]
"""It names each unit's file."""
Cut: TypeAlias = Callable[[Key, int, int, Box], Array]
"""It reads a box of one layer of a unit, given the number of the sample and the layer's place."""
_parsing = [threading.Lock()]  # a header is Python, which 3.11 can fail to parse on two threads
after_fork(lambda: _parsing.__setitem__(0, threading.Lock()))


def _path(folder: Path, key: Key) -> Path:
    return folder / f"{key[0]}-{key[1]}.npy"


def passing_folder(parent: Path | None = None) -> Paths:
    """Name files in a new folder, which is removed when nothing can read from it any more."""
    folder = Path(tempfile.mkdtemp(prefix="fieldfit-", dir=parent))
    paths = functools.partial(_path, folder)
    weakref.finalize(paths, shutil.rmtree, folder, ignore_errors=True)
    return paths


def checkpoint_folder(given: object) -> Path:
    """Make the user's folder now, so that a path that cannot serve is refused before the work."""
    if not isinstance(given, str | os.PathLike) or given == "":
        raise InputError(f"checkpoint= must be the path of a folder, not {given!r}")
    try:
        (folder := Path(given).expanduser().resolve()).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(f"the tiles cannot be kept in {given}: {error.strerror}") from error
    return folder


def save(path: Path, array: Array, treatments: Sequence[Treatment] = ()) -> None:
    """Keep a tile. It takes its name only once it is whole."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.urandom(4).hex()}.partial")  # another run may be here too
        if treatments:
            partial.write_text(json.dumps(list(map(dataclasses.asdict, treatments))), "ascii")
            partial.replace(path.with_suffix(".json"))
        with partial.open("wb") as file:
            np.save(file, array)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        reason = error.strerror or error
        raise WriteError(f"a tile could not be kept in {path.parent}: {reason}") from error


def _load(path: Path) -> Any:
    try:
        with _parsing[0]:
            return np.load(path, mmap_mode="r")
    except FileNotFoundError:
        raise InputError(
            f"this result is read from {path.parent}, which was removed or is on another machine. "
            "If a Dask cluster is computing it, call compute(scheduler='threads') instead"
        ) from None


def cut_from_arrays(paths: Paths, key: Key, number: int, place: int, box: Box) -> Array:
    return np.array(_load(paths(key))[number, place][box])


def _records(unit: Unit, fills: list[LayerFill]) -> tuple[Array, list[Treatment]]:
    """Give a record for each cell of each layer, with no field that follows from the others."""
    laws, std = [fill.distribution for fill in fills], unit.settings.options.std
    fields: dict[str, list[Any]] = {
        "mean": [k.mean for k in fills],
        "gaps": [k.gaps for k in fills],
    }
    if std:
        fields["std"] = [fill.std for fill in fills]
    if std and not all(law.treatment.is_gaussian for law in laws):
        fields |= {"centre": [law.centre for law in laws], "spread": [law.spread for law in laws]}
    if any(law.local is not None for law in laws):
        fields["local"] = [law.local_variance().astype(np.float32) for law in laws]
    kinds = [(name, np.result_type(*arrays)) for name, arrays in fields.items()]
    records = np.empty((len(fills), *fills[0].mean.shape), kinds)
    for name, arrays in fields.items():
        records[name] = arrays
    return records, [law.treatment for law in laws]


def _fill(path: Path, place: int, box: Box = ()) -> LayerFill:
    records = _load(path)[place][box]
    fields = {name: np.array(records[name]) for name in records.dtype.names}
    treatment = Treatment(**json.loads(path.with_suffix(".json").read_bytes())[place])
    mean, std = fields["mean"], fields.get("std")
    law = Distribution(
        fields.get("centre", mean), fields.get("spread", std), treatment, fields.get("local")
    )
    return LayerFill(law, mean, std, fields["gaps"], "")


def _cut_from_fills(
    paths: Paths, product: Product, key: Key, _: int, place: int, box: Box
) -> Array:
    if product in ("mean", "std"):
        return np.array(_load(paths(key))[product][place][box])
    return _fill(paths(key), place, box).product(product)


def joined(
    cut: Cut, tiling: Tiling, part: Orientation, number: int, group: int, place: int
) -> Array:
    """Join the tiles of one layer over a part of it, in the order in which it is stored."""
    return part.joined(tiling, lambda tile, box: cut((group, tile), number, place, box))


def _block(
    cut: Cut, tiling: Tiling, whole: Orientation, places: Sequence[Key], block_id: tuple[int, ...]
) -> Array:
    (number, layer, *index), sides = block_id, block_shape(whole.shape)
    stored = tuple(slice(k * side, (k + 1) * side) for k, side in zip(index, sides, strict=True))
    return joined(cut, tiling, whole.part(stored), number, *places[layer])[None, None]


def _identity(plan: Plan) -> str:
    """Digest all that the tiles depend on, so that no other fill takes them for its own."""
    job, options = plan.job, plan.job.settings.options
    parts = (
        VERSION,
        vars(options.replace(seed=None, threads=None, progress=None)),
        (
            job.settings.model,
            job.settings.numerics,
            job.is_shared,
            job.bounds,
            job.room,
            plan.tiling,
        ),
        (job.settings.sites, job.settings.waves, job.stack.layers.labels()),
        [(layer.survey.checksums, layer.status) for layer in plan.layers],
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class InFolder(Store):
    """A store on disk, whose products are Dask's arrays that read the tiles block by block.

    Attributes
    ----------
    resumed
        The number of units that an earlier fill had finished.
    """

    def __init__(self, plan: Plan, checkpoint: Path | None) -> None:
        """Fill every unit that the folder lacks."""
        super().__init__(plan)
        self._paths = (
            functools.partial(_path, checkpoint / _identity(plan))
            if checkpoint
            else passing_folder()
        )
        missing = [key for key in plan.units if not self._has(key)]
        self.resumed = len(plan.units) - len(missing)
        for key, (records, treatments) in plan.fills(_records, missing):
            save(self._paths(key), records, treatments)
        try:
            plan.check_unchanged()
        except InputError as error:
            if str(error) == CHANGED:  # then some tiles are of the other input
                shutil.rmtree(self._paths((0, 0)).parent)
            raise

    @property
    def replan(self) -> Plan:
        return dataclasses.replace(self.plan, runner=self.plan.runner.later())

    def _has(self, key: Key) -> bool:
        with contextlib.suppress(InputError, OSError, ValueError, EOFError):
            return _fill(self._paths(key), -1, (slice(1),)) is not None
        return False

    def _labelled(self, cut: Cut, count: int, which: int | slice) -> object:
        field, arrays = self.job.stack.field, require("dask.array", "io")
        whole = Orientation.of(field.labels, field.sites)
        empty = arrays.empty(
            (count, self.job.count, *whole.shape), chunks=(1, 1, *block_shape(whole.shape))
        )
        blocks = arrays.map_blocks(
            functools.partial(_block, cut, self.plan.tiling, whole, self.job.places),
            chunks=empty.chunks,
            meta=np.empty((0,) * empty.ndim),
            name=f"tiles-{os.urandom(16).hex()}",
        )
        result = self.job.stack.assemble(blocks[which])
        for array in result.values() if hasattr(result, "data_vars") else [result]:
            array.encoding[STREAMED] = True
        return result

    def _product(self, product: Product) -> object:
        return self._labelled(functools.partial(_cut_from_fills, self._paths, product), 1, 0)

    def _samples(self, count: int, rng: np.random.Generator) -> object:
        paths = passing_folder(self._paths((0, 0)).parent)
        for key, array in (plan := self.replan).samples(count, rng):
            save(paths(key), array)
        plan.check_unchanged()
        return self._labelled(functools.partial(cut_from_arrays, paths), count, slice(None))

    def computed(
        self, parts: dict[str, object], options: Mapping[str, object]
    ) -> dict[str, object]:
        lazy = {name: parts[name] for name in ("mean", "std")}
        return dict(require("dask", "io").compute(lazy, **{"scheduler": "threads", **options})[0])

    def unit_fills(self) -> Iterator[tuple[Key, Sequence[LayerFill]]]:
        for key in self.plan.units:
            places = range(len(self.job.groups[key[0]].core))
            yield key, [_fill(self._paths(key), place) for place in places]
