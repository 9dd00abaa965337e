"""The steps of an exchange, with no socket and no cell."""

from dataclasses import dataclass

import pytest
from multidict import CIMultiDict

from sbs_cell.exchange.machine import MOST_RESTARTS, Exchange
from sbs_cell.exchange.resumption import Resumption
from sbs_cell.exchange.steps import End, Fetch, Look, Open, Respond, Send, Stream
from sbs_cell.http import rules
from sbs_cell.http.messages import OriginHead, Request
from sbs_cell.source import CellLostError, ChangedError, FetchedHead, Holding

SIZE, NOW = 2**17, 1000.0
LOW, HIGH = 2**32 - 1, 2**64 - 2**32  # The stripes of the first half, and of the second.
GET = Request("GET", "/a", CIMultiDict())
FIELDS = {"Content-Length": str(SIZE), "ETag": '"a"', "Accept-Ranges": "bytes", "Cache-Control": "max-age=60"}
ENTRY = rules.describe(GET, OriginHead(200, CIMultiDict(FIELDS), NOW, NOW), "", True)[0]


@dataclass(frozen=True)
class Named:
    name: str
    offset: float
    reachable = True


A, B = Named("a", 0.0), Named("b", 0.5)


def begun(of_a, of_b, request=GET, cells=(A, B), **facts):
    """Return an exchange and its step, once the cells have said which stripes they hold."""
    exchange = Exchange(request, cells, cells, {}, "")
    exchange.now = NOW + 1
    assert exchange.start().cells == list(cells)
    found = {A: Holding("/a", ENTRY, {0: of_a}) if of_a else Holding("/a", **facts)}
    found[B] = Holding("/a", ENTRY, {0: of_b}) if of_b else Holding("/a", **facts)
    return exchange, exchange.looked(found, [])


def rest(exchange, step):
    steps = [step]
    while not isinstance(steps[-1], End):
        steps.append(exchange.done())
    return steps


def test_a_miss_is_one_fetch_by_the_same_cell_for_every_user():
    exchange, fetch = begun(0, 0)
    assert fetch.cell == begun(0, 0, cells=(B, A))[1].cell
    lead = Stream(fetch.cell, [(0, SIZE)])
    head, send, end = rest(exchange, exchange.fetched(FetchedHead(200, [], ENTRY, 0, SIZE, True), lead))
    assert (head.status, send.stream, send.length, end) == (200, lead, SIZE, End())
    assert [(cell, heard.missed) for cell, heard in send.heard] == [(A, 1.0), (B, 1.0)]


def test_a_hit_is_gathered_in_order_with_no_fetch():
    steps = rest(*begun(HIGH, LOW))
    assert steps[0].handling.startswith("hit")
    assert [(step.stream.cell, step.length) for step in steps if isinstance(step, Send)] == [
        (B, SIZE // 2),
        (A, SIZE // 2),
    ]
    assert not any(
        order.fetches for step in steps if isinstance(step, Open) for order in step.orders.values()
    )


def test_a_gap_is_confirmed_before_the_head_and_a_surprise_leads_to_one_whole_request():
    exchange, opening = begun(LOW, 0)
    (gap,) = opening.confirm
    assert gap.spans == [(SIZE // 2, SIZE)]
    assert isinstance(exchange.failed(gap.cell, ChangedError("another ETag")), Look)
    fetch = exchange.looked({A: Holding("/a", ENTRY, {0: LOW}), B: Holding("/a", wary=True)}, [])
    assert (fetch.options.insist, fetch.options.validate, fetch.options.whole) == (True, None, True)


def test_a_purge_that_one_cell_heard_overrules_the_copy_in_another():
    assert isinstance(begun(LOW | HIGH, 0, purged=NOW + 0.5)[1], Fetch)
    assert isinstance(begun(LOW | HIGH, 0, purged=NOW - 0.5)[1], Respond)


def test_a_request_that_is_not_safe_is_never_sent_twice():
    exchange, fetch = begun(0, 0, Request("POST", "/a", CIMultiDict()))
    assert isinstance(exchange.failed(fetch.cell, CellLostError("gone")), End)


def test_an_exchange_whose_fetches_all_fail_ends():
    (exchange, step), fetches = begun(0, 0), 0
    while not isinstance(step, End):
        if isinstance(step, Look):
            step = exchange.looked(dict.fromkeys(step.cells, Holding("/a")), [])
        else:
            step, fetches = exchange.failed(step.cell, CellLostError("gone")), fetches + 1
    assert (fetches, step.error.status) == (2 * (MOST_RESTARTS + 1), 502)


@pytest.mark.parametrize("again", [b"abcdef", b"aXcdef", b"ab"])
def test_a_second_response_continues_the_first_only_if_it_starts_the_same(again):
    head = Respond(200, [], "")
    resumption = Resumption(head)
    sent = bytes(resumption.admit(b"abc"))
    resumption.resume(head)
    try:
        sent += bytes(resumption.admit(again)) + bytes(resumption.finish())
    except ChangedError:
        sent += b"!"
    assert sent == (b"abcdef" if again == b"abcdef" else b"abc!")
