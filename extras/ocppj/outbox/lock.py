"""Keeping other processes out of the outbox file.

SQLite's own POSIX lock belongs to the process, and goes when the process closes any descriptor of the file, as a backup
does. This one belongs to a descriptor. It covers the same bytes, so it also keeps out whatever uses SQLite's.
"""

import os
import struct
import sys
from pathlib import Path
from typing import Final

IS_NEEDED: Final = sys.platform != "win32"
"""On Windows, SQLite's lock belongs to its handle."""

_held: set["FileLock"] = set()


class FileLock:
    def __init__(self, path: Path, *, create: bool) -> None:
        """Raises `BlockingIOError` if another has it, and `OSError` if the file cannot be opened."""
        self._descriptor = os.open(path, os.O_RDWR | (os.O_CREAT if create else 0), 0o644)
        try:
            _set(self._descriptor, is_locked=True)
        except OSError:
            os.close(self._descriptor)
            raise
        _held.add(self)

    def release(self) -> None:
        if self in _held:
            _held.discard(self)
            _set(self._descriptor, is_locked=False)  # closing is not enough while a child that is starting has a copy
            os.close(self._descriptor)


def _set(descriptor: int, *, is_locked: bool) -> None:
    import fcntl

    if sys.platform == "linux":
        whole_file = struct.pack("h62x", fcntl.F_WRLCK if is_locked else fcntl.F_UNLCK)  # a struct flock of zeros
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, whole_file)
    else:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if is_locked else fcntl.LOCK_UN)


def _leave_to_the_parent() -> None:
    """A forked child must not keep the lock alive after its parent is killed."""
    while _held:
        os.close(_held.pop()._descriptor)


if IS_NEEDED:
    os.register_at_fork(after_in_child=_leave_to_the_parent)
