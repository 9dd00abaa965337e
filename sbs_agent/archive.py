"""The container of table files and saved state: a reproducible, checksummed `.npz` with no pickle.

Its members are `format_version`, a JSON `header` and named arrays. The zip comment, which ends the
file, is the SHA-256 of every byte before it.
"""

import hashlib
import io
import time
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, TypeVar

import msgspec
import numpy as np

from sbs_agent.arrays import Array
from sbs_agent.errors import InputError

MAX_MEMBERS = 64
_CHECKSUM_BYTES = 64
_SLICE_VALUES, _SLICE_BYTES = 2000, 2**18

Header = TypeVar("Header", bound=msgspec.Struct)


def pack(version: int, header: msgspec.Struct, arrays: Mapping[str, Array], *, compress: bool) -> bytes:
    members = {
        "format_version": np.array(version),
        "header": np.frombuffer(msgspec.json.encode(header), np.uint8),
        **arrays,
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compresslevel=1) as archive:
        archive.comment = bytes(_CHECKSUM_BYTES)
        for name, array in members.items():
            # Deflating half floats saves 40% of them, but takes a tenth of a solve, and on one core.
            deflate = compress and array.dtype != np.float16
            archive.compression = zipfile.ZIP_DEFLATED if deflate else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w") as member:  # Dated 1980, whatever the clock says.
                _write_array(member, np.asarray(array, order="C"))
    with buffer.getbuffer() as view:
        view[-_CHECKSUM_BYTES:] = _checksum(view)
    return buffer.getvalue()


def json_list(values: Sequence[object]) -> Array:
    """Encode a list as a member.

    Other threads may run between its slices, so a save holds none of them up.
    """
    text = bytearray(b"[")
    for start in range(0, len(values), _SLICE_VALUES):
        text += b"," * bool(start) + msgspec.json.encode(values[start : start + _SLICE_VALUES])[1:-1]
        time.sleep(0)
    text += b"]"
    return np.frombuffer(text, np.uint8)


def unpack(
    data: bytes, newest: int, header_type: type[Header], max_unpacked: int
) -> tuple[Header, dict[str, Array]]:
    """Verify and open an archive of any format version up to `newest`. The arrays are read-only."""
    if not data.startswith(b"PK"):
        raise InputError("it is not a .npz archive" if data else "it is empty")
    with _as_damage(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        if len(entries) > MAX_MEMBERS or sum(entry.file_size for entry in entries.values()) > max_unpacked:
            raise InputError(f"it unpacks past the limit of {max_unpacked:,} bytes or {MAX_MEMBERS} arrays")
        if "format_version" not in entries:
            raise InputError("it has no format version, so sbs-cache did not write it")
        found = int(_read_array(archive, entries.pop("format_version")))
        if not 1 <= found <= newest:
            raise InputError(f"it has format version {found}, and this release reads up to version {newest}")
        if data[-_CHECKSUM_BYTES:] != _checksum(memoryview(data)):
            raise InputError("its checksum does not match: it was damaged or changed after it was written")
        arrays = {name: _read_array(archive, entry) for name, entry in entries.items()}
        try:
            return msgspec.json.decode(arrays.pop("header").tobytes(), type=header_type), arrays
        except msgspec.ValidationError as error:
            raise InputError(f"its header is invalid: {str(error)[:200]}") from None


def expect(
    arrays: Mapping[str, Array], name: str, shape: tuple[int | None, ...], low: float, high: float
) -> Array:
    """Return a member, provided that it has this shape (None is any length) and range."""
    if name not in arrays:
        raise InputError(f"it lacks the array `{name}`")
    array = arrays[name]
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
        raise InputError(f"`{name}` has shape {array.shape}, not {shape}")
    if array.size and not low <= float(array.min()) <= float(array.max()) <= high:
        raise InputError(f"`{name}` holds values that are not finite numbers from {low:g} to {high:g}")
    return array


def _checksum(whole: memoryview) -> bytes:
    return hashlib.sha256(whole[:-_CHECKSUM_BYTES]).hexdigest().encode()


def _write_array(member: IO[bytes], array: Array) -> None:
    """Write what `np.save` would, but in slices, since that holds the interpreter's lock for all of it."""
    np.lib.format.write_array_header_1_0(member, np.lib.format.header_data_from_array_1_0(array))
    data = array.reshape(-1).view(np.uint8).data
    for start in range(0, len(data), _SLICE_BYTES):
        member.write(data[start : start + _SLICE_BYTES])


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Array:
    # np.load would allocate whatever shape the member claims.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("it uses a compression method other than deflate")
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "biuf" or dtype.itemsize > 8 or fortran_order:
            raise InputError("it holds an array that is not plain numbers")
        return np.frombuffer(member.read(entry.file_size), dtype).reshape(shape)


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy raise a dozen unrelated types on damaged input.
        raise InputError(f"it is damaged or cut short ({type(error).__name__})") from None
