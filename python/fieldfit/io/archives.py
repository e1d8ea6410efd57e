"""Compressed files and zip archives, unpacked within a limit."""

import bz2
import gzip
import lzma
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from fieldfit._support.memory import available
from fieldfit.errors import InputError
from fieldfit.inputs.spelling.names import find_name, listed
from fieldfit.io.files import scratch
from fieldfit.io.witness import witness

MAX_UNPACKED = 4 * 2**30
MAX_RATIO = 200  # real data pack by under 50, unless they are nearly all gaps
_ALWAYS_ALLOWED = 2**26
_SIDECARS = (
    ".prj",
    ".hdr",
    ".dbf",
    ".shx",
    ".cpg",
    ".sbn",
    ".sbx",
    ".qix",
    ".qmd",
    ".xml",
    ".tfw",
    ".ovr",
    ".msk",
)


def unpacking_limit(path: Path) -> float:
    """In bytes. What is unpacked must then be read, so it must fit in memory too."""
    by_ratio = max(_ALWAYS_ALLOWED, MAX_RATIO * path.stat().st_size)
    return min(MAX_UNPACKED, by_ratio, available() / 2)


def _too_large(limit: float) -> InputError:
    return InputError(
        f"it unpacks to more than the limit of {limit / 1e6:,.0f} MB for a file of its size, "
        "in the "
        "memory available; if you trust it, unpack it yourself"
    )


def check_members(path: Path, archive: zipfile.ZipFile) -> None:
    """Python's reader stops at each member's declared size."""
    if sum(one.file_size for one in archive.infolist()) > (limit := unpacking_limit(path)):
        raise _too_large(limit)


def _copy(source: IO[bytes], target: Path, limit: float) -> None:
    with target.open("wb") as file:
        while block := source.read(2**20):
            if file.tell() + len(block) > limit:
                raise _too_large(limit)
            file.write(block)


def _decompress(path: Path, folder: Path) -> Path:
    with path.open("rb") as file:
        opener = {b"\x1f": gzip.open, b"B": bz2.open, b"\xfd": lzma.open}[file.read(1)]
    target = folder / path.stem
    if target.suffix.lower() == ".tar" or path.suffix.lower() == ".tgz":
        raise InputError("it is a tar archive; unpack it first")
    with opener(path) as source:  # type: ignore[operator]
        _copy(source, target, unpacking_limit(path))
    for end in (".prj", ".hdr"):
        if (sidecar := path.with_name(target.stem + end)).is_file():
            shutil.copyfile(sidecar, folder / sidecar.name)
    return target


def _store_of(names: list[PurePosixPath]) -> PurePosixPath | None:
    """The folder of a Zarr store, if the archive holds one."""
    tops = [name.parent for name in names if name.name in ("zarr.json", ".zgroup", ".zarray")]
    return min(tops, key=lambda one: len(one.parts), default=None)


def _choose(names: list[PurePosixPath], wanted: str | None) -> PurePosixPath:
    names = [name for name in names if not name.name.startswith(".")]
    witness("Members", listed(names))
    if wanted is not None:
        same = [name for name in names if name.name == wanted]
        return (
            same[0]
            if len(same) == 1
            else PurePosixPath(find_name(list(map(str, names)), wanted, "member"))
        )
    main = [name for name in names if not name.name.lower().endswith(_SIDECARS)]
    main = [name for name in main if not name.name.lower().startswith(("readme", "licen"))] or main
    if len(main) != 1:
        short = [name.name for name in main]
        raise InputError(
            f"one data file is read at a time, and this archive holds {len(main)}; choose with "
            f"member=: {listed(short if len(set(short)) == len(main) else main)}"
        )
    return main[0]


def _unzip(path: Path, folder: Path, wanted: str | None) -> Path:
    """No member is written outside the folder, whatever path it claims."""
    with zipfile.ZipFile(path) as archive:
        check_members(path, archive)
        members = {
            name: one
            for one in archive.infolist()
            for name in [PurePosixPath(one.filename.replace("\\", "/"))]
            if not (one.is_dir() or "__MACOSX" in name.parts)
        }
        if wanted is None and (store := _store_of(list(members))) is not None:
            main = folder / "store.zarr"
            inside = {name: name.relative_to(store) for name in members if store in name.parents}
            places = {
                name: main.joinpath(*own.parts)
                for name, own in inside.items()
                if not any(part == ".." or ":" in part for part in own.parts)
            }
        else:
            chosen = _choose(list(members), wanted)
            main, beside = folder / chosen.name, chosen.parent
            places = {name: folder / name.name for name in members if name.parent == beside}
        for name, place in places.items():
            place.parent.mkdir(parents=True, exist_ok=True)
            with archive.open(members[name]) as source:
                _copy(source, place, members[name].file_size)
    return main


@contextmanager
def unpacked(path: Path, kind: str, member: str | None = None) -> Iterator[Path]:
    if member is not None and kind != "zip":
        raise InputError("member= names a file in a zip archive, and this is none")
    with scratch() as folder:
        yield _unzip(path, folder, member) if kind == "zip" else _decompress(path, folder)
