"""Refusal of work that cannot fit in memory, before anything is allocated."""

import contextlib
import os
import resource
from pathlib import Path

from fieldfit._support import cgroups
from fieldfit.errors import InputError

_TRIFLE = 5e7  # bytes; asking the system about less would cost more than small work itself


def available() -> float:
    """The bytes that this process can still take, as far as the system tells."""
    limits = [cgroups.free_memory()]
    with contextlib.suppress(ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError):
        text = Path("/proc/meminfo").read_text()
        limits.append(1024 * int(text.split("MemAvailable:")[1].split()[0]))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        with contextlib.suppress(OSError):
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            address_space -= pages * resource.getpagesize()
        limits.append(address_space)
    return min(limits)


def reserve(size: float, work: str, remedy: str = "Use a smaller part of the data") -> None:
    """Raise `InputError` if `work`, which takes `size` bytes, cannot fit."""
    if size > _TRIFLE and size > (free := available()):
        raise InputError(
            f"{work} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"available. {remedy}."
        )
