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
from fieldfit.inputs.spelling.names import listed
from fieldfit.io.files import scratch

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


def _unzip(path: Path, folder: Path) -> Path:
    """Members get plain names in the folder, whatever paths they claim."""
    with zipfile.ZipFile(path) as archive:
        check_members(path, archive)
        members = [
            (name.name, one)
            for one in archive.infolist()
            for name in [PurePosixPath(one.filename.replace("\\", "/"))]
            if not (one.is_dir() or name.name.startswith(".") or "__MACOSX" in name.parts)
        ]
        main = [name for name, _ in members if not name.lower().endswith(_SIDECARS)]
        main = [name for name in main if not name.lower().startswith(("readme", "licen"))] or main
        if len(main) != 1:
            raise InputError(
                f"an archive must hold one data file, and this holds {len(main)}: {listed(main)}"
            )
        for name, member in members:
            with archive.open(member) as source:
                _copy(source, folder / name, member.file_size)
    return folder / main[0]


@contextmanager
def unpacked(path: Path, kind: str) -> Iterator[Path]:
    with scratch() as folder:
        yield (_unzip if kind == "zip" else _decompress)(path, folder)
