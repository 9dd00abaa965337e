"""What the agent makes of the bytes that other programs send."""

import math

import msgpack
import pytest

from sbs_agent.wire.codec import MAX_MESSAGE_BYTES
from tests.support import packed, tick_fields, wired_agent

MARK = "s3cret"


def tick(**fields):
    return packed("tick", **{**tick_fields(9, requests={"ids": ["new"]}), **fields})


def storage(**fields):
    return tick(storage={"capacity": 10, "ids": ["a"], "held": [1], **fields})


def nested(depth):
    return b"\x83\xa1v\x01\xa4type\xa6status\xa1x" + b"\x91" * (depth - 1) + b"\x00"


REFUSALS = {
    "empty": (b"", "malformed", "msgpack"),
    "json": (b' {"v": 1, "type": "s3cret"}', "malformed", "looks like JSON"),
    "cut short": (packed("status")[:-2], "malformed", "one whole"),
    "two values": (packed("status") * 2, "malformed", "one whole"),
    "claimed length": (b"\xdd\xff\xff\xff\xff", "malformed", "one whole"),
    "no map": (msgpack.packb([MARK]), "malformed", "map"),
    "not utf-8": (b"\x81\xa1v\xa1\xff", "malformed", "UTF-8"),
    "no version": (msgpack.packb({"type": "status"}), "invalid", "missing `v`"),
    "version": (packed("status", v=2), "bad_version", "`v` must be 1"),
    "type": (packed(MARK), "unknown_type", "`type` must be one of"),
    "deep": (nested(33), "too_large", "deeper"),
    "very deep": (nested(200_000), "too_large", "deeper"),
    "empty maps": (packed("status", x=[{}] * 20_000), "too_large", "lists, maps and ext values"),
    "long list": (packed("requests", ids=[0] * 1_000_001), "too_large", "1,000,000 items"),
    "long id": (packed("requests", ids=[MARK * 2000]), "invalid", "`ids[0]`: expected `str` of length"),
    "boolean id": (packed("requests", ids=["a", True]), "invalid", "`ids[1]`"),
    "fractional id": (packed("requests", ids=[1.5]), "invalid", "`ids[0]`"),
    "extension as id": (packed("requests", ids=[msgpack.ExtType(1, b"a")]), "invalid", "`ids[0]`"),
    "timestamp as id": (packed("requests", ids=[msgpack.Timestamp(1)]), "invalid", "`ids[0]`"),
    "ids as text": (packed("requests", ids=MARK), "invalid", "`ids`: expected `array`"),
    "extension": (packed("query", ids=msgpack.ExtType(1, MARK.encode())), "invalid", "`ids"),
    "boolean count": (packed("requests", ids=["a"], counts=[True]), "invalid", "`counts[0]`"),
    "count as text": (packed("requests", ids=["a"], counts=[MARK]), "invalid", "`counts[0]`"),
    "negative": (packed("requests", ids=["a", "b"], counts=[1, -1]), "invalid", "`counts[1]`"),
    "unequal": (packed("requests", ids=["a"], sizes=[1, 2]), "invalid", "`sizes` has 2 items"),
    "no number": (packed("requests", ids=["a"], sender=MARK), "invalid", "`number`"),
    "nan": (storage(held=[math.nan]), "invalid", "`storage.held[0]`"),
    "infinity": (storage(capacity=math.inf), "invalid", "`storage.capacity`"),
    "over-full": (storage(held=[1.5]), "invalid", "`storage.held[0]`"),
    "twice": (storage(ids=[MARK, MARK], held=[1, 1]), "invalid", "`storage`: `ids` names a content twice"),
    "no capacity": (tick(storage={}), "invalid", "`storage`: missing `capacity`"),
    "no interval": (tick(dt=0), "invalid", "`dt`"),
    "two rates": (tick(rate=1, sinr_db=1), "invalid", "`sinr_db`"),
    "old": (tick(seq=0), "stale_seq", "`seq`"),
    "tables as text": (packed("swap", tables=MARK), "invalid", "`tables`"),
}


@pytest.fixture(scope="module")
def wire():
    with wired_agent() as wire:
        assert wire.ask("tick", **tick_fields(1, requests={"ids": ["a", "b", "a"]}))["ok"]
        yield wire


def all_that_shows(wire):
    status = wire.ask("status")
    del status["tick_age"], status["stale"]  # These follow the clock.
    return status["counters"].pop("refused"), status, wire.ask("query", ids=["a", "b", "new"])


@pytest.mark.parametrize("case", REFUSALS)
def test_a_refusal_names_its_cause_and_changes_nothing(wire, case):
    data, code, words = REFUSALS[case]
    refused, *before = all_that_shows(wire)
    wire.socket.send(data)
    reply = wire.receive()
    assert words in reply["message"]
    assert MARK not in reply.pop("message")
    assert reply == {"v": 1, "ok": False, "type": "error", "code": code}
    assert all_that_shows(wire) == (refused + 1, *before)


def test_input_at_the_limits_is_taken(wire):
    wire.socket.send(nested(32))
    assert wire.receive()["ok"]
    assert wire.ask("query", ids=["é" * 8192, 2**64 - 1, -(2**63)])["mean"] == [0, 0, 0]


def test_a_message_just_too_large_is_answered(wire):
    wire.socket.send(bytes(MAX_MESSAGE_BYTES + 1))
    assert wire.receive()["code"] == "too_large"


def test_extra_frames_are_refused(wire):
    wire.socket.send_multipart([packed("status")] * 20)
    assert wire.receive()["message"] == "a message must be one frame"


@pytest.mark.parametrize(
    "fields",
    [
        {b"v": 1, b"type": b"requests", b"ids": [b"a", 7], b"counts": [3, 1]},
        {"v": 1, "type": "requests", "ids": ["a", 7], b"counts": [3, 1]},
        {"v": 1.0, "type": "requests", "ids": [b"a", 7.0], "counts": [3.0, 1], "sizes": [None, 2]},
        {"v": 1, "type": "requests", "ids": ["a", 7], "counts": [3, 1], "missed": None, "later": {}, 5: 6},
    ],
)
def test_other_languages_spellings_mean_the_same(fields):
    with wired_agent() as plain, wired_agent() as other:
        other.socket.send(msgpack.packb(fields))
        assert other.receive() == plain.ask("requests", ids=["a", 7], counts=[3, 1])
        assert other.ask("query", ids=["a", 7]) == plain.ask("query", ids=["a", 7])
