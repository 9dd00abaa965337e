"""Claiming a path for one agent. The kernel frees the claim when its process dies."""

import fcntl
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sbs_agent.errors import InputError


@contextmanager
def exclusive(lock: Path, what: Path) -> Iterator[os.stat_result]:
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
        yield os.fstat(descriptor)
    finally:
        os.close(descriptor)


class FolderLock:
    """One process's claim on a folder, which outlasts the folder's being removed and made anew.

    That takes a second lock beside the folder. Where none can be made, `confirm` keeps two from writing.
    """

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self._folder = folder
        self._stack = stack
        self._lock_inside()
        real = folder.resolve()
        beside = real.parent / f".{real.name}.lock"
        try:
            beside.touch(0o600)
        except OSError:
            return
        stack.enter_context(exclusive(beside, folder))
        stack.callback(_remove, beside)

    def confirm(self) -> None:
        """Before a write: claim a folder that was made anew, or raise `InputError` if another process has."""
        with suppress(OSError):
            if os.path.samestat(os.stat(self._folder / "lock"), self._held):
                return
        self._lock_inside()

    def _lock_inside(self) -> None:
        self._held = self._stack.enter_context(exclusive(self._folder / "lock", self._folder))


def _remove(lock: Path) -> None:
    with suppress(OSError):
        lock.unlink()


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
