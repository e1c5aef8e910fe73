"""How a file stood when it was opened, to tell whether it has changed since."""

import os
import time
import zlib
from pathlib import Path

from replicate.errors import ReplicateError

SUMMED_BYTES = 1 << 19  # at each end of a file
_CLOCK_TICK = 2.0  # seconds, on the coarsest file systems


def _access(status: os.stat_result) -> tuple[int, ...]:
    return status.st_mode, status.st_uid, status.st_gid, status.st_nlink


class Stamp:
    def __init__(self, path: Path) -> None:
        self._path, self._label = path.absolute(), repr(path.name)
        self._seen, self.status = time.time(), path.stat()
        self._checksum = self._sum()

    def _sum(self) -> int:
        with open(self._path, "rb") as file:
            start = file.read(SUMMED_BYTES)
            file.seek(max(len(start), self.status.st_size - SUMMED_BYTES))
            return zlib.crc32(file.read(SUMMED_BYTES), zlib.crc32(start))

    def _holds(self) -> bool:
        seen, now, then = time.time(), self._path.stat(), self.status
        if (now.st_size, now.st_mtime_ns) != (then.st_size, then.st_mtime_ns):
            return False
        # A copy may keep its source's time, but not its inode and the time of that. These also move when only the
        # file's permissions do, and the checksum then decides.
        is_touched = (now.st_ino, now.st_ctime_ns) != (then.st_ino, then.st_ctime_ns)
        is_explained = now.st_ino == then.st_ino and _access(now) != _access(then)
        if is_touched and not is_explained and now.st_size > 2 * SUMMED_BYTES:
            return False
        # A write within the same tick of the clock leaves no trace but the content.
        if (
            is_touched or self._seen < max(then.st_mtime, then.st_ctime) + _CLOCK_TICK
        ) and self._sum() != self._checksum:
            return False
        self._seen, self.status = seen, now
        return True

    def require_unchanged(self, *, may_be_gone: bool = False) -> None:
        """A file that was read whole `may_be_gone`, since nothing then contradicts what was read."""
        try:
            if not self._holds():
                raise ReplicateError(f"{self._label} has changed since it was opened. Declare the survey again.")
        except FileNotFoundError:
            if not may_be_gone:
                raise ReplicateError(
                    f"{self._label} was moved or deleted since it was opened. Declare the survey again."
                ) from None
