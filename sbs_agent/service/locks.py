"""Claiming a path for one agent. The kernel frees the claim when its process dies."""

import fcntl
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sbs_agent.errors import InputError


@contextmanager
def exclusive(lock: Path, what: Path) -> Iterator[None]:
    try:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    except OSError as error:
        raise InputError(f"cannot use {what}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{what} is in use by another agent") from None
        if os.fstat(descriptor).st_nlink == 0:  # Its last holder removed it, so a rival could lock a new one.
            raise InputError(f"{what} is in use by another agent, which is stopping")
        yield
    finally:
        os.close(descriptor)


@contextmanager
def socket_path(path: Path) -> Iterator[None]:
    """libzmq replaces whatever is at an ipc path, so look first. A dead agent's socket may go."""
    lock = Path(f"{path}.lock")
    with exclusive(lock, path):
        try:
            _check_vacant(path)
            yield
            path.unlink(missing_ok=True)
        finally:
            lock.unlink(missing_ok=True)


def _check_vacant(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise InputError(f"{path} exists and is not a socket: choose another ipc path")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            return
        except OSError:
            pass
    raise InputError(f"{path} is in use by another program")
