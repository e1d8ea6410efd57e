"""Lock files, which the operating system releases however their process ends."""

import contextlib
import os
import sys
from pathlib import Path

_open: set[int] = set()
"""The descriptors of this process's lock files."""

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _close_inherited() -> None:
        """A forked worker shares its parent's locks, and would hold them if it outlived that."""
        while _open:
            os.close(_open.pop())

    os.register_at_fork(after_in_child=_close_inherited)


class Lock:
    """A file that one process or thread holds at a time, and that is removed on release.

    Entering raises `BlockingIOError` at once if another holds it.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._descriptor = path, -1
        self.is_enforced = True
        """False on a file system that has no locks, where entering always succeeds."""

    def __enter__(self) -> "Lock":
        while True:
            self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
            _open.add(self._descriptor)
            try:
                if self._take():
                    return self
            except BaseException:
                self._close()
                raise
            self._close()

    def __exit__(self, *_: object) -> None:
        if self._descriptor not in _open:  # in a forked child
            return
        if sys.platform == "win32":  # which removes no file that is open, here or in a rival
            self._close()
            self._remove()
            return
        try:  # while it is still locked, or it might be the next holder's by then
            if self._is_current():
                self._remove()
        finally:
            self._close()

    def _take(self) -> bool:
        """False if its last holder removed the file between our opening and locking it."""
        try:
            _lock(self._descriptor)
        except BlockingIOError:
            raise
        except OSError:
            self.is_enforced = False
            return True
        return self._is_current()

    def _is_current(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), self.path.stat())
        except FileNotFoundError:
            return False

    def _remove(self) -> None:
        with contextlib.suppress(OSError):
            self.path.unlink()

    def _close(self) -> None:
        _open.discard(self._descriptor)
        os.close(self._descriptor)
