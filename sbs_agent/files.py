"""Reading with a size limit, and writing that a crash cannot leave half done."""

import os
import secrets
import stat
from pathlib import Path

from sbs_agent.errors import InputError

PathLike = str | os.PathLike[str]


def read_limited(path: PathLike, limit: int) -> bytes:
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file")
        if status.st_size > limit:
            raise InputError(f"{path} is larger than the limit of {limit:,} bytes", "too_large")
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def write_atomically(path: PathLike, data: bytes, mode: int = 0o666) -> None:
    """Readers see the old file or the new one, also after a power cut."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}", "write_failed") from None
    finally:
        if draft.exists():
            draft.unlink()
