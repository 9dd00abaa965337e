"""A cell that overwrites on demand learns its recency window from the demand alone."""

import numpy as np
import pytest

from sbs_agent import Controller, Popularity, Settings, Storage, Tick
from sbs_agent.control.offload.window import Window
from sbs_agent.control.popularity.tracker import Tracker
from sbs_agent.control.state import Snapshot, State
from sbs_agent.feeds import Request
from sbs_emulator import Layout, Scenario, replay
from sbs_emulator.policies.controller.mfg import controlled
from tests.support import offload_tables


def net_offload(contents, **rules):
    requests = [Request(time, int(content), None, None) for time, content in enumerate(contents)]
    scenario = Scenario(requests, Layout(), overwrites=True, **rules)
    return replay(scenario, controlled(scenario, offload_tables())).net_offload


def test_overwriting_implies_keeping_misses():
    assert Settings(overwrites=True).keeps_misses


@pytest.mark.parametrize("intervals", [400, 2000])
def test_the_window_grows_for_contents_that_are_asked_for_twice(intervals):
    """Half of the requests are repeats, up to 40 requests later. A window of a tenth catches few."""
    first = np.arange(10_000)
    second = first + np.random.default_rng(0).uniform(0, 20, len(first))
    contents = np.tile(first, 2)[np.argsort(np.concatenate([first, second]))]
    assert net_offload(contents, capacity=50, intervals=intervals) > 0.45


def test_the_window_shrinks_for_steady_contents_among_single_requests():
    """Half of the requests are for as many contents as fit. A window of a tenth would leave 0.45."""
    rng = np.random.default_rng(0)
    contents = np.where(rng.random(20_000) < 0.5, rng.integers(20, size=20_000), -1 - np.arange(20_000))
    assert net_offload(contents, capacity=20, intervals=400) > 0.47


@pytest.mark.parametrize("settings", [Settings(overwrites=True), Settings(keeps_misses=True)])
def test_the_window_is_saved(settings):
    saved = Snapshot(State(Tracker(True), window=Window(0.4, 0.75))).to_bytes()
    assert State.from_bytes(saved, settings).window == Window(0.4, 0.75)


@pytest.mark.parametrize(("whole_up_to", "whole"), [(0, False), (1, True)])
def test_contents_that_cannot_be_divided_are_planned_whole(whole_up_to, whole):
    probe = Popularity(range(20), 0.2 / np.arange(1, 21))
    tick = Tick(seq=1, time=0, dt=1, storage=Storage(3, whole_up_to=whole_up_to), popularity=probe)
    prefetch = Controller(offload_tables(0.1, 0.1, 0.8)).tick(tick).prefetch
    assert sum(prefetch.fractions) == pytest.approx(3)
    assert (prefetch.ids == [0, 1, 2]) == whole
