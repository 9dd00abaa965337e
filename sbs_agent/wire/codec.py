"""Converts between msgpack bytes and the agent's typed messages, and limits their size.

No error message repeats the sender's input.
"""

from collections.abc import Sized
from typing import Any, TypeVar

import msgpack
import msgspec

from sbs_agent.control.observations import MAX_LIST_LENGTH
from sbs_agent.errors import InputError
from sbs_agent.wire.messages import TYPES, VERSION, Envelope, Message

MAX_MESSAGE_BYTES = 2**26
MAX_NESTING = 32
MAX_CONTAINERS = 10_000
MAX_ITEMS = 10 * MAX_LIST_LENGTH
MAX_KEYS = 1000

Fields = dict[str, Any]
T = TypeVar("T")
Container = TypeVar("Container", bound=Sized)

_NAMES = {kind: name for name, kind in TYPES.items()}
_skim = msgspec.msgpack.Decoder(msgspec.Raw).decode
_TOO_DEEP = f"the message nests deeper than the limit of {MAX_NESTING}"


def unpack(data: bytes | memoryview) -> Fields:
    """Decode the msgpack map in one frame. Raises `InputError` if it is malformed or exceeds a limit."""
    _check_size(len(data))
    tally = _Tally()
    try:
        # This check allocates nothing. Without it, msgpack would trust the length that a truncated list
        # claims.
        _skim(data)
        fields = msgpack.unpackb(
            data,
            strict_map_key=False,
            list_hook=tally.count,
            object_hook=tally.count,
            ext_hook=tally.extension,
            # Decode timestamps as datetimes, which are quick to make and cannot pass for numbers.
            timestamp=3,
            max_array_len=MAX_LIST_LENGTH,
            max_map_len=MAX_KEYS,
        )
    except InputError:
        raise
    except (RecursionError, msgpack.StackError):
        raise InputError(_TOO_DEEP, "too_large") from None
    except (ValueError, TypeError, OverflowError, msgspec.DecodeError) as error:
        raise _unreadable(data, error) from None
    if not isinstance(fields, dict):
        raise InputError("the message must be a msgpack map", "malformed")
    if tally.containers > MAX_NESTING:
        _check_nesting(fields)
    return fields if "type" in fields else _mended(fields)


def parse(fields: Fields) -> tuple[Envelope, Message]:
    envelope = _convert(fields, Envelope)
    if envelope.v != VERSION:
        raise InputError(f"`v` must be {VERSION}, the version that this agent speaks", "bad_version")
    if envelope.type not in TYPES:
        raise InputError(f"`type` must be one of {', '.join(TYPES)}", "unknown_type")
    if (envelope.sender is None) != (envelope.number is None):
        raise InputError("give both `sender` and `number`, or neither")
    return envelope, _convert(fields, TYPES[envelope.type])


def fields_of(value: msgspec.Struct) -> Fields:
    return dict(zip(value.__struct_encode_fields__, msgspec.structs.astuple(value), strict=True))


def encode_message(message: Message, **envelope: Any) -> bytes:
    try:
        data = msgspec.msgpack.encode(
            {"v": VERSION, "type": _NAMES[type(message)], **envelope, **fields_of(message)}
        )
    except (OverflowError, UnicodeError):
        raise InputError("an id is neither a 64-bit integer nor valid Unicode") from None
    _check_size(len(data))
    return data


def encode_reply(kind: str, fields: Fields) -> bytes:
    return msgspec.msgpack.encode({"v": VERSION, "ok": True, "type": kind, **fields})


def encode_error(error: InputError) -> bytes:
    return encode_reply("error", {"ok": False, "code": error.code, "message": str(error)})


class _Tally:
    """Counts containers and items while unpacking, so that a small message cannot expand into a huge one."""

    containers = items = 0

    def count(self, container: Container) -> Container:
        self.containers += 1
        self.items += len(container)
        if self.containers > MAX_CONTAINERS or self.items > MAX_ITEMS:
            limits = f"{MAX_CONTAINERS:,} lists, maps and ext values, or {MAX_ITEMS:,} items"
            raise InputError(f"the message is past the limit of {limits}", "too_large")
        return container

    def extension(self, _code: int, _data: bytes) -> object:
        """Replace an ext value with an object that no field accepts, so only unknown keys may hold one."""
        self.count(())
        return object()


def _check_size(size: int) -> None:
    if size > MAX_MESSAGE_BYTES:
        raise InputError(
            f"the message has {size:,} bytes, past the limit of {MAX_MESSAGE_BYTES:,}", "too_large"
        )


def _check_nesting(fields: Fields) -> None:
    layer: list[Any] = [fields]
    for _ in range(MAX_NESTING):
        children = (parent.values() if isinstance(parent, dict) else parent for parent in layer)
        layer = [child for group in children for child in group if isinstance(child, dict | list)]
    if layer:
        raise InputError(_TOO_DEEP, "too_large")


def _unreadable(data: bytes | memoryview, error: Exception) -> InputError:
    if bytes(data[:64]).lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"[")):
        return InputError("the message looks like JSON: send one msgpack map", "malformed")
    if isinstance(error, UnicodeError):
        return InputError("a string in the message is not UTF-8", "malformed")
    if "exceeds max_" in str(error):
        limits = f"{MAX_LIST_LENGTH:,} items in a list, or {MAX_KEYS:,} keys in a map"
        return InputError(f"the message is past the limit of {limits}", "too_large")
    return InputError("the message is not one whole msgpack value", "malformed")


def _convert(fields: Fields, kind: type[T]) -> T:
    try:
        return msgspec.convert(fields, kind, builtin_types=[bytes])
    except msgspec.ValidationError:
        pass
    try:
        return msgspec.convert(_mended(fields), kind, builtin_types=[bytes])
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `$.")
        cause = cause.replace("Object missing required field", "missing").replace("Expected", "expected")
        raise InputError(f"`{place}: {cause}" if place else cause) from None


def _mended(value: Any) -> Any:
    """Read strings sent as bytes, and integers sent as floats, as their senders meant them."""
    if isinstance(value, dict):
        named = ((_mended(key), item) for key, item in value.items())
        return {
            key: item if key == "tables" else _mended(item) for key, item in named if isinstance(key, str)
        }
    if isinstance(value, list):
        return value if {int, str}.issuperset(map(type, value)) else list(map(_mended, value))
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeError:
            return value
    return value
