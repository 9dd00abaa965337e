"""Sharing counts with the fleet, and saving what was learned."""

import numpy as np
import pytest

from sbs_agent import Client, Controller, Counts, InputError, Requests, Settings, Storage, Tick
from sbs_agent.fleet.counts import merged
from tests.support import ROOT, Wire, embedded_agent, offload_tables

ZIPF = 1 / np.arange(1, 301) / (1 / np.arange(1, 301)).sum()


def tick(controller, ids, **fields):
    seq = (controller.seq or 0) + 1
    return controller.tick(
        Tick(seq=seq, time=seq, dt=1, storage=Storage(10), requests=Requests(ids, **fields))
    )


def error_after(fleet_taste, intervals=400):
    """A cell hears three requests an interval. `fleet_taste` gives the fleet's, or None for no word."""
    controller, own, others = Controller(offload_tables()), np.random.default_rng(0), np.random.default_rng(1)
    for number in range(intervals):
        tick(controller, own.choice(300, 3, p=ZIPF))
        if (taste := fleet_taste(number)) is not None:
            counts = others.multinomial(300, taste)
            controller.observe_fleet(Counts(counts.nonzero()[0], counts[counts > 0]))
    return np.abs(controller.query(range(300)).x - ZIPF).sum()


def test_the_fleets_counts_help_only_where_they_are_true_and_fresh():
    alone = error_after(lambda _: None)
    assert error_after(lambda _: ZIPF) < 0.6 * alone
    assert error_after(lambda _: ZIPF[::-1]) < 1.1 * alone
    assert error_after(lambda number: ZIPF[::-1] if number < 30 else None) < 1.05 * alone


def test_each_request_is_shared_once_and_the_total_counts_those_left_out():
    controller = Controller(offload_tables())
    tick(controller, ["a", "b", "c"], counts=[5, 9, 1], sizes=[10, 20, 30])
    tick(controller, ["a"])
    assert controller.share(limit=2) == Counts(["b", "a"], [9, 6], [20, 10], 16)
    assert controller.share() == Counts([], [], None, 0)


def test_merging_sums_and_keeps_the_top():
    parts = [Counts([1, 2], [3, 1], [7, None], 10), Counts([2, 3], [4, 1])]
    assert merged(parts, limit=2) == Counts([2, 1], [5, 3], [None, 7], 15)


def test_the_messages_are_bounded_and_safe_to_resend():
    with embedded_agent() as agent, Wire(agent.endpoint) as wire, Client(agent.endpoint) as client:
        tick_once = Tick(seq=1, time=0, dt=1, storage=Storage(5), requests=Requests(["a"], [4]))
        client.tick(tick_once)
        first, again = (wire.ask("share", sender="hub", number=1) for _ in range(2))
        assert (first["ids"], first["counts"]) == (["a"], [4]) == (again["ids"], again["counts"])
        assert client.share().ids == []
        for _ in range(2):
            assert wire.ask("fleet", ids=["b"], counts=[50], sender="hub", number=2)["ok"]
        assert client.status()["counters"]["fleet_updates"] == 1
        assert client.query(["b"]).x[0] > 0
        assert "10,000" in wire.ask("fleet", ids=list(range(10_001)), counts=[1] * 10_001)["message"]
        assert wire.ask("share", limit=10_001)["code"] == "invalid"


@pytest.mark.parametrize("with_fleet", [False, True])
def test_a_restored_controller_knows_and_decides_the_same(with_fleet):
    rng, settings = np.random.default_rng(2), Settings(overwrites=True)
    controller = Controller(offload_tables(), settings)
    for _ in range(40):
        tick(controller, rng.choice(300, 50, p=ZIPF))
        if with_fleet:
            controller.observe_fleet(Counts(range(300), rng.multinomial(500, ZIPF)))
    controller.marks["log"] = 17
    data = controller.snapshot().to_bytes()
    restored = Controller.restore(data, offload_tables(), settings)
    assert (restored.seq, restored.marks) == (40, {"log": 17})
    assert restored.query(range(300)).x == pytest.approx(controller.query(range(300)).x)
    ours, theirs = (tick(each, [0, 1, 1]) for each in (controller, restored))
    assert ours.prefetch.ids == theirs.prefetch.ids
    with pytest.raises(InputError, match="checksum"):
        Controller.restore(data[:200] + bytes([data[200] ^ 1]) + data[201:], offload_tables())


def test_released_state_with_the_fleets_counts_opens_whole():
    data = (ROOT / "tests/samples/state-v1-fleet.npz").read_bytes()
    controller = Controller.restore(data, offload_tables(), Settings(forgetting=False))
    # One own request for "a" in each of two intervals, and ten of the fleet's for "b": half the prior each.
    assert controller.query(["a", "b"]).mean == pytest.approx([1.5 / 3 / 2, 9.5 / 11 / 2])
