"""Announced demand is prefetched under both objectives, and gives its space back if nobody comes."""

from functools import cache

import msgpack
import numpy as np
import pytest

import precompute
from sbs_agent import Announcement, Client, Controller, InputError, Requests, Settings, Storage, Tick
from sbs_agent.control.schedule import HOUR
from sbs_agent.wire.codec import encode_message
from tests.support import embedded_agent, offload_tables, running_agent, tick_fields

STEADY = Requests(range(40), 60 / np.arange(1, 41))


@cache
def paper_tables():
    keys = {"unit": "auto", "period": 1, "discard_rate": 0.002, "cold_discard_rate": 0.5, "classes": 1}
    return precompute.solve(precompute.parse_config(keys))


class Cell:
    """Ten contents of size 1, under steady demand."""

    def __init__(self, tables, dt=1, **settings):
        self.controller = Controller(tables, Settings(**settings))
        self.held, self.time, self.dt = {}, 0, dt

    def run(self, ticks):
        for _ in range(ticks):
            self.time += self.dt
            storage = Storage(10, list(self.held), list(self.held.values()))
            tick = Tick(seq=self.time, time=self.time, dt=self.dt, storage=storage, requests=STEADY)
            decision = self.controller.tick(tick)
            for amounts, sign in ((decision.discard, -1), (decision.prefetch, 1)):
                for content, fraction in zip(amounts.ids, amounts.fractions, strict=True):
                    self.held[content] = self.held.get(content, 0) + sign * fraction
            assert sum(self.held.values()) < 10 + 1e-6
        return self.held.get("new", 0)


@pytest.fixture(params=["paper", "prefetch only", "keeps misses", "overwrites"])
def cell(request):
    tables = paper_tables() if request.param == "paper" else offload_tables()
    cell = Cell(
        tables, keeps_misses=request.param == "keeps misses", overwrites=request.param == "overwrites"
    )
    cell.run(20)
    return cell


def test_an_announced_content_is_held_from_before_its_start_to_its_end(cell):
    cell.controller.expect(Announcement(["new"], start=100, until=110))
    assert cell.run(10) > 0.75
    assert cell.run(75) > 0.75
    assert cell.run(10) == pytest.approx(0)
    assert cell.controller.announced == 0


def test_a_wrong_announcement_that_fills_the_disk_fades(cell):
    before = dict(cell.held)
    wrong = [f"wrong {n}" for n in range(30)]
    cell.controller.expect(Announcement(wrong, counts=[1e9] * 30))
    cell.run(10)
    assert sum(cell.held.get(content, 0) for content in wrong) > 8
    cell.run(200)
    assert sum(cell.held[content] for content in wrong) == pytest.approx(0)
    assert all(cell.held[content] > 0.8 * before.get(content, 0) for content in range(5))


def test_counts_rank_announced_contents_among_the_others_and_zero_withdraws():
    cell = Cell(offload_tables())
    cell.run(20)
    cell.controller.expect(Announcement(["new", "rare"], counts=[100, 0.1], start=1000))
    assert (cell.run(1), cell.held.get("rare", 0)) == (1, 0)
    cell.controller.expect(Announcement(["new"], counts=[0]))
    assert cell.run(1) == 0


@pytest.mark.parametrize(("start", "hour_fetched"), [(9, 3), (2.5, 1)])
def test_a_fetch_waits_for_the_cheap_hours_if_they_come_in_time(start, hour_fetched):
    cell = Cell(offload_tables(), dt=HOUR, prefetch_price={3: 0, 5: 1})
    cell.controller.expect(Announcement(["new"], start=start * HOUR))
    assert [cell.run(1) for _ in range(8)] == [hour >= hour_fetched for hour in range(1, 9)]


def test_an_announcement_over_the_wire_survives_a_restart(tables_path, tmp_path):
    with running_agent(tables_path, "--state", tmp_path / "state") as (process, wire):
        times = {"from": 50, "until": 60}
        assert wire.ask("expect", ids=["é", 7], sizes=[8, 12], **times)["accepted"] == 2
        assert "later than `from`" in wire.ask("expect", ids=[1], **{"from": 5, "until": 5})["message"]
        process.terminate()
        process.wait()
    with running_agent(tables_path, "--state", tmp_path / "state") as (_, wire):
        prefetch = wire.ask("tick", **tick_fields(1))["prefetch"]
        assert prefetch["ids"] == ["é", 7]
        assert np.dot(prefetch["fractions"], [8, 12]) == pytest.approx(10)
        assert wire.ask("tick", **tick_fields(60))["prefetch"]["ids"] == []


def test_the_client_sends_the_start_as_from():
    assert msgpack.unpackb(encode_message(Announcement(["new"], start=5)))["from"] == 5
    with embedded_agent() as agent, Client(agent.endpoint) as client:
        client.expect(Announcement(["new"], start=5))
        assert client.status()["announced"] == 1


def test_too_many_announced_contents_are_refused_and_change_nothing():
    controller = Controller(offload_tables())
    controller.expect(Announcement(range(60_000)))
    with pytest.raises(InputError, match="100,000"):
        controller.expect(Announcement(range(50_000, 110_000)))
    assert controller.announced == 60_000
