"""Reads and writes the CURVE keys that secure an agent's socket, in ZeroMQ's certificate format."""

from collections.abc import Iterable
from pathlib import Path

import zmq
from zmq.utils import z85

from sbs_agent import text
from sbs_agent.errors import InputError
from sbs_agent.files import PathLike, read_limited, write_atomically

MAX_KEY_FILE_BYTES = 2**20
_KEY_LENGTH = 40


def generate(name: PathLike) -> tuple[Path, Path]:
    """Write a new key pair: NAME.key is to be handed out, and NAME.key_secret is to be kept private."""
    paths = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists: remove it, or choose another name")
    public, secret = zmq.curve_keypair()
    certificate = b'metadata\ncurve\n    public-key = "%s"\n' % public
    write_atomically(paths[1], certificate + b'    secret-key = "%s"\n' % secret, 0o600)
    write_atomically(paths[0], certificate)
    return paths


def key_pair(path: PathLike) -> tuple[bytes, bytes]:
    secret = _read(path, "secret-key")[0]
    return zmq.curve_public(secret), secret


def public_key(path: PathLike) -> bytes:
    return _read(path, "public-key")[0]


def public_keys(paths: Iterable[PathLike]) -> frozenset[bytes]:
    """Every key in these files, and in the `.key` files of these folders."""
    keys: set[bytes] = set()
    for path in map(Path, paths):
        files = sorted(path.glob("*.key")) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path} holds no .key file")
        keys.update(key for file in files for key in _read(file, "public-key"))
    return frozenset(keys)


def _read(path: PathLike, label: str) -> list[bytes]:
    # zmq.auth's loader neither checks a key nor reads a file that Windows has saved.
    lines = (
        line.partition("=") for line in text.decode(read_limited(path, MAX_KEY_FILE_BYTES), path).split("\n")
    )
    keys = [value.strip().strip("\"'").encode() for name, _, value in lines if name.strip().lower() == label]
    if not keys:
        advice = "give the .key_secret file" if label == "secret-key" else "make one with `sbs-agent keygen`"
        raise InputError(f"{path} has no {label} line: {advice}")
    if not all(map(_is_key, keys)):
        raise InputError(f"the {label} in {path} is damaged: it must be {_KEY_LENGTH} characters of Z85")
    return keys


def _is_key(key: bytes) -> bool:
    try:
        return len(key) == _KEY_LENGTH and bool(z85.decode(key))
    except Exception:  # KeyError for a stray character, struct.error for a value past 32 bits.
        return False
