"""What a file is, how large it may be, and how it is replaced safely."""

import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from fieldfit._support.memory import reserve
from fieldfit.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

MAX_CELLS = 2**31 - 1
MAX_ROWS = 100_000_000

_SUFFIXES = {
    "geotiff": ".tif .tiff .gtiff",
    "netcdf": ".nc .nc4 .cdf .netcdf",
    "ascii grid": ".asc",
    "npy": ".npy",
    "npz": ".npz",
    "table": ".csv .tsv .tab .txt .dat .gslib .eas .xyz",
}
_FORMATS = {suffix: kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_SIGNATURES = {
    "geotiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04",),
    "compressed": (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"),
    "other binary": (b"\x89PNG", b"\xff\xd8\xff", b"%PDF", b"\xd0\xcf\x11\xe0", b"PAR1"),
}


def format_by_suffix(path: Path) -> str:
    if (kind := _FORMATS.get(path.suffix.lower())) is None:
        raise InputError(
            f"{path} has no suffix of a format that can be written: {' '.join(_FORMATS)}"
        )
    return kind


def identify(path: Path) -> str:
    """The format, by the first bytes. A suffix that says otherwise is refused."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file")
        with path.open("rb") as file:
            head = file.read(64)
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}") from None
    if not head:
        raise InputError(f"{path} is empty")
    kind = next((kind for kind, starts in _SIGNATURES.items() if head.startswith(starts)), "table")
    if head.removeprefix(b"\xef\xbb\xbf").lower().split()[:1] in ([b"ncols"], [b"nrows"]):
        kind = "ascii grid"
    claimed = _FORMATS.get(path.suffix.lower())
    if kind not in _SUFFIXES or (kind == "npz" and claimed != "npz"):
        what = "a zip archive or a workbook" if kind == "npz" else f"a {kind} file"
        raise InputError(f"{path} is {what}; unpack it, or save it as CSV, GeoTIFF or NetCDF")
    if claimed not in (None, kind) and (kind, path.suffix.lower()) != ("ascii grid", ".txt"):
        found = "is not" if kind == "table" else f"is {kind}"
        raise InputError(
            f"{path} is named as {claimed}, but its content {found}; it is mislabelled or damaged"
        )
    return kind


def check_size(shape: Sequence[int]) -> None:
    """Refuse what a header declares, before any of it is allocated."""
    cells = math.prod(shape)
    what = f"a raster of {' x '.join(f'{size:,}' for size in shape)} cells"
    if cells > MAX_CELLS:
        raise InputError(
            f"{what} ({8 * cells / 1e9:,.0f} GB) is beyond the limit of {MAX_CELLS:,} cells"
        )
    reserve(32 * cells, what, "Choose a band, crop it, or use fill_tiled")


def check_destination(path: PathLike, inputs: Sequence[PathLike] = ()) -> None:
    target = Path(path).resolve()
    for source in map(Path, inputs):
        if target == source.resolve() or (
            target.exists() and source.exists() and target.samefile(source)
        ):
            raise InputError(f"the output {path} is the same file as {source}; choose another name")
    if target.exists() and not target.is_file():
        raise InputError(f"the output {path} exists, and is not a regular file")
    if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise InputError(f"the folder of {path} does not exist, or cannot be written")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary name beside `path`. What is written there, with sidecars, takes its place."""
    check_destination(path)
    target = Path(path).resolve()
    with tempfile.TemporaryDirectory(prefix=".fieldfit-", dir=target.parent) as folder:
        temporary = Path(folder, target.stem + Path(path).suffix)
        yield temporary
        with temporary.open("rb") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        for stale in (".aux.xml", ".ovr", ".msk"):  # GDAL would apply the old file's to the new
            Path(f"{target}{stale}").unlink(missing_ok=True)
        for sidecar in set(Path(folder).iterdir()) - {temporary}:
            sidecar.replace(target.parent / sidecar.name)
        temporary.replace(target)
