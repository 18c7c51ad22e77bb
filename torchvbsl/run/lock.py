"""The lock that keeps two processes from running in one folder."""

import errno
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_LEASE_SECONDS = 20.0


def take_lock(path: Path) -> BaseFileLock:
    """The lock on `path`, which is held until it is released or its process dies.

    Where the file system has no locks, the holder renews a lease instead. Another process then watches the
    lease for one term, and takes it over unless it is renewed.
    """
    try:
        try:
            (lock := FileLock(path, blocking=False, fallback_to_soft=False)).acquire()
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            lease = SoftFileLease(path.with_suffix(".lease"), lease_duration=_LEASE_SECONDS)
            lease.acquire(1.25 * _LEASE_SECONDS, poll_interval=0.25)
            return lease
    except Timeout:
        raise ValueError(
            f"Another process is running in {path.parent}. Wait for it, or use another run_dir."
        ) from None
    return lock
