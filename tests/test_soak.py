"""The endurance runs at short length, and against agents with planted faults, which they must catch."""

import math
import sys

import pytest

from benchmarks import agents
from benchmarks.soak import __main__ as command
from benchmarks.soak import kills, loaders, memory, messages, swaps
from sbs_agent import archive

PRELUDE = """
from sbs_agent import Controller, cli
from sbs_agent.service.state import StateFolder
"""


@pytest.fixture
def plant(monkeypatch):
    def plant(fault):
        monkeypatch.setattr(agents, "PROGRAM", [sys.executable, "-c", f"{PRELUDE}{fault}\ncli.main()"])

    return plant


def test_swaps_lose_nothing():
    outcome = swaps.run(70)
    assert outcome.failures == {}
    assert (outcome.figures["swaps"], outcome.figures["refused_swaps"]) == (63, 7)


def test_every_restart_has_valid_state():
    outcome = kills.run(3)
    assert outcome.failures == {}
    assert outcome.figures["kills that left the ipc socket behind"] == 3


def test_malformed_messages_change_nothing():
    outcome = messages.run(2000)
    assert outcome.failures == {}
    assert outcome.figures["refused"] == 2000


def test_spoilt_files_are_refused_or_usable():
    outcome = loaders.run(80)
    assert outcome.failures == {}
    assert all(fates["refused"] for fates in outcome.figures.values())


def test_tracked_contents_stay_bounded():
    assert memory.run(10_000, max_tracked=1500, growth=math.inf).failures == {}


def test_lost_requests_and_ignored_swaps_fail_the_command(plant, monkeypatch, capsys):
    plant("""
swap = Controller.swap
Controller.swap = lambda self, tables: swap(self, self.__dict__.setdefault("first", tables))
Controller.observe = lambda self, requests: None""")
    monkeypatch.setitem(command.RUNS, "swaps", lambda: swaps.run(3))
    assert command.main(["swaps"]) == 1
    printed = capsys.readouterr().out
    assert "a decision came from the wrong tables" in printed
    assert "the tracker's counts differ from those sent" in printed


def test_damaged_saves_are_caught(plant):
    plant("""
write = StateFolder._write
StateFolder._write = lambda self, name, data: write(self, name, data[:-1])""")
    assert "state was set aside" in kills.run(1).failures


def test_a_refusal_with_an_effect_is_caught(plant):
    plant("""
from sbs_agent import Requests
from sbs_agent.service.dispatcher import Dispatcher
refuse = Dispatcher._refuse
Dispatcher._refuse = lambda self, *rest: (self._controller.observe(Requests([1])), refuse(self, *rest))""")
    assert "a refused message changed the state" in messages.run(20).failures


def test_a_loader_without_range_checks_is_caught(monkeypatch):
    monkeypatch.setattr(archive, "expect", lambda arrays, name, *_: arrays[name])
    assert any(failure.startswith("paper tables") for failure in loaders.run(20).failures)
