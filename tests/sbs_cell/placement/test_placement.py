"""Stripes and disks, against brute force and sums made by hand."""

import random
import tracemalloc
from functools import reduce
from operator import or_

import pytest

from sbs_agent import Amounts, Controller, Decision, Settings, Tick
from sbs_cell.placement.disk import Disk
from sbs_cell.placement.stripes import CHUNK_BYTES, MAX_STRIPES, SMALL_BYTES, Cut, assign, nearest, turn_of
from tests.support import offload_tables

CHUNK = Cut.of(CHUNK_BYTES, turn=0.0)
SMALL = Cut.of(1000, turn=0.0)
OFFSET = 10.1 / 64  # Its nearest stripes of CHUNK are 10, 11, 9, 12, 8, ...


def mask(*stripes):
    return sum(1 << stripe for stripe in stripes)


def members(stripes):
    return [stripe for stripe in range(MAX_STRIPES) if stripes >> stripe & 1]


def apart(cut, stripe, offset):
    way = (cut.turn + stripe / cut.count - offset) % 1
    return min(way, 1 - way)


def any_cut(draw):
    size = draw.choice([0, 1, SMALL_BYTES, SMALL_BYTES + 1, CHUNK_BYTES, draw.randrange(CHUNK_BYTES)])
    return Cut.of(size, draw.random(), divisible=draw.random() < 0.9)


def decision(discard=None, prefetch=None):
    return Decision(1, "", *(Amounts([*part], [*part.values()]) for part in (prefetch or {}, discard or {})))


def test_turns_are_even_and_never_change():
    turns = [turn_of(f"/video/{number}") for number in range(4000)]
    assert all(abs(sum(turn // 0.25 == part for turn in turns) - 1000) < 100 for part in range(4))
    assert turn_of("") == pytest.approx(0xE4A6A0577479B2B4 / 2**64)  # BLAKE2b-64 of nothing.


@pytest.mark.parametrize(
    ("size", "divisible", "stripe", "count"),
    [
        (0, True, 1, 1),
        (SMALL_BYTES, True, SMALL_BYTES, 1),
        (SMALL_BYTES + 1, True, 1024, 33),
        (2**17, True, 2048, 64),
        (2**17 + 1, True, 4096, 33),
        (CHUNK_BYTES, True, SMALL_BYTES, 64),
        (CHUNK_BYTES, False, CHUNK_BYTES, 1),
    ],
)
def test_cuts(size, divisible, stripe, count):
    cut = Cut.of(size, 0.5, divisible)
    assert (cut.stripe, cut.count) == (stripe, count)
    lengths = [len(range(size)[start * stripe : (start + 1) * stripe]) for start in range(count)]
    assert [cut.bytes_in(1 << index) for index in range(count)] == lengths
    assert cut.bytes_in(cut.full) == size


def test_nearness_goes_round_the_circle():
    assert nearest(0.95, [0.5, 0.8, 0.05]) == [2, 1, 0]


def test_nearest_stripes_match_a_sort():
    draw = random.Random(0)
    for _ in range(300):
        cut, offset, most = any_cut(draw), draw.random(), draw.randrange(65)
        among = draw.getrandbits(cut.count)
        by_distance = sorted((apart(cut, stripe, offset), stripe) for stripe in members(among))
        assert cut.nearest_stripes(offset, among, most) == mask(*(stripe for _, stripe in by_distance[:most]))


def test_each_wanted_stripe_comes_once_from_a_holder_or_the_nearest_cell():
    draw = random.Random(1)
    for _ in range(500):
        cut = any_cut(draw)
        offsets = [draw.choice([0.0, 0.5, draw.random()]) for _ in range(draw.randint(1, 6))]
        held = [draw.getrandbits(cut.count) & draw.getrandbits(cut.count) for _ in offsets]
        wanted = draw.getrandbits(cut.count)
        parts = assign(cut, wanted, offsets, held)
        assert sum(parts) == reduce(or_, parts) == wanted
        for part, own, offset in zip(parts, held, offsets, strict=True):
            assert not part & ~own & reduce(or_, held)
            for stripe in members(part & ~own):
                assert (
                    apart(cut, stripe, offset) <= min(apart(cut, stripe, other) for other in offsets) + 1e-12
                )


def test_a_cell_that_holds_everything_sends_alone():
    assert assign(CHUNK, CHUNK.full, [0, 0.5], [0xFF, CHUNK.full]) == [0, CHUNK.full]


def test_a_disk_takes_the_nearest_stripes_that_fit():
    disk = Disk(3.5 * CHUNK.stripe, OFFSET)
    assert disk.keep("a", CHUNK, CHUNK.full) == []
    assert disk.stripes("a") == mask(9, 10, 11)


def test_the_least_recently_requested_is_overwritten():
    disk = Disk(2000, 0.0)
    disk.keep("a", SMALL, 1)
    disk.keep("b", SMALL, 1)
    disk.hear("a", SMALL, 1, 0)
    assert disk.keep("c", SMALL, 1) == ["b"]


def test_discards_serve_until_their_space_is_needed_and_the_rest_stays():
    disk = Disk(4 * CHUNK.stripe, OFFSET)
    disk.keep("a", CHUNK, CHUNK.full)
    disk.report()
    disk.obey(decision(discard={"a": 2 / 64}), {}.get)
    assert disk.stripes("a") == mask(9, 10, 11, 12)
    assert disk.keep("b", CHUNK, mask(0)) == ["a"]
    assert disk.stripes("a") == mask(9, 10, 11)
    disk.keep("c", CHUNK, CHUNK.full)
    assert [disk.stripes(content) for content in "abc"] == [mask(10, 11), 0, mask(10, 11)]


def test_a_stripe_that_a_neighbour_holds_goes_before_a_farther_one():
    disk = Disk(3 * CHUNK.stripe, OFFSET)
    disk.keep("a", CHUNK, CHUNK.full)
    disk.hear("a", CHUNK, 1, 0, shared=mask(10, 11))
    disk.keep("b", CHUNK, mask(0))
    assert disk.stripes("a") == mask(9, 10)


def test_a_whole_content_that_a_neighbour_holds_is_heard_of_but_not_wanted():
    disk = Disk(1000, 0.0)
    disk.hear("theirs", SMALL, 1, 0, shared=1)
    disk.hear("nobody's", SMALL, 1, 1)
    controller = Controller(offload_tables(), Settings(overwrites=True))
    controller.tick(Tick(seq=1, time=0, dt=1, storage=(report := disk.report())[0], requests=report[1]))
    assert [x > 0 for x in controller.query(["theirs", "nobody's"]).x] == [False, True]
    assert controller.traffic["in_all"]["net_saving"] == 0.5


def test_a_miss_between_report_and_decision_stays_overwritable():
    disk = Disk(1000, 0.0)
    disk.report()
    disk.keep("a", SMALL, 1)
    disk.obey(decision(), {}.get)
    assert disk.keep("b", SMALL, 1) == ["a"]


def test_fractions_of_whole_contents_make_a_window_of_their_sum():
    disk = Disk(4000, 0.0)
    for content in "abcd":
        disk.keep(content, SMALL, 1)
    disk.report()
    disk.obey(decision(discard={"a": 0.2, "b": 0.3, "c": 0.25, "d": 0.25}), {}.get)
    assert [disk.keep(content, SMALL, 1) for content in "ef"] == [["b"], ["e"]]


def test_nothing_is_overwritten_for_a_content_that_would_not_fit():
    disk = Disk(2000, 0.0)
    disk.keep("kept", SMALL, 1, prefetched=True)
    disk.keep("spare", SMALL, 1)
    assert disk.keep("large", Cut.of(1500, 0.0), 1) == []
    assert (disk.stripes("large"), disk.used) == (0, 2000)


def test_prefetches_come_best_first_and_within_the_decision():
    wishes = decision(prefetch={"low": 1.6 / 64, "gone": 1.0, "high": 2.6 / 64})
    fetches = Disk(CHUNK_BYTES, OFFSET).obey(wishes, {"low": CHUNK, "high": CHUNK}.get)
    assert fetches == [("high", mask(9, 10, 11)), ("low", mask(10))]


def test_reports_are_full_then_partial_and_full_again_on_demand():
    disk = Disk(CHUNK_BYTES, 0.0)
    disk.keep("a", CHUNK, 0xFFFF)
    disk.keep("b", SMALL, 1)
    disk.hear("a", CHUNK, 1, 0.75)
    disk.hear("a", CHUNK, 0.5, 0)
    storage, requests = disk.report()
    assert (storage.partial, dict(zip(storage.ids, storage.held, strict=True))) == (
        False,
        {"a": 0.25, "b": 1},
    )
    assert (requests.counts, requests.missed, requests.sizes) == ([1.5], [0.75], [CHUNK_BYTES])
    disk.drop("a")
    storage, requests = disk.report()
    assert (storage.partial, storage.ids, storage.held, requests.ids) == (True, ["a"], [0], [])
    disk.report_all_next()
    assert disk.report()[0].ids == ["b"]


def test_memory_is_bounded_even_with_no_report(monkeypatch):
    monkeypatch.setattr("sbs_cell.placement.disk.MOST_REPORTED", 50)
    disk = Disk(10_000, 0.0)
    disk.report()
    tracemalloc.start()
    for content in range(5000):
        disk.hear(content, SMALL, 1, 1)
        disk.keep(content, SMALL, 1)
    grown, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert grown < 50_000
    assert disk.report()[0].ids == list(range(4990, 5000))


@pytest.mark.parametrize("seed", range(4))
def test_a_store_and_a_controller_that_follow_the_disk_stay_in_step(seed):
    draw = random.Random(seed)
    disk = Disk(3 * CHUNK_BYTES, draw.random(), most_contents=(6, 100)[seed % 2])
    controller = Controller(offload_tables(0.5, 0.5), Settings(overwrites=True, prefetch_price=0))
    cuts = {content: any_cut(draw) for content in range(30)}
    store, reported = dict.fromkeys(cuts, 0), {}

    def keep(content, stripes, prefetched=False):
        losers = disk.keep(content, cuts[content], stripes, prefetched)
        assert content not in losers
        assert (
            store[content] & ~disk.stripes(content)
            == 0
            == disk.stripes(content) & ~(store[content] | stripes)
        )
        store.update({changed: disk.stripes(changed) for changed in [content, *losers]})

    for step in range(1500):
        content = min(draw.randrange(30), draw.randrange(30))
        cut = cuts[content]
        disk.hear(content, cut, 1, 1 - cut.share_in(store[content]), shared=draw.getrandbits(cut.count))
        keep(content, draw.getrandbits(cut.count))
        if step % 37 == 0:
            disk.drop(content)
            store[content], cuts[content] = 0, any_cut(draw)
        if step % 20 == 0:
            storage, requests = disk.report()
            reported.update(zip(storage.ids, storage.held, strict=True))
            assert all(reported.get(name, 0) == cuts[name].share_in(store[name]) for name in cuts)
            tick = Tick(seq=step, time=step, dt=20, storage=storage, requests=requests)
            for fetch in disk.obey(controller.tick(tick), cuts.get):
                keep(*fetch, prefetched=True)
        assert store == {name: disk.stripes(name) for name in cuts}
        assert disk.used == sum(cuts[name].bytes_in(store[name]) for name in cuts) <= disk.capacity
        assert sum(map(bool, store.values())) <= (6, 100)[seed % 2]


def test_a_disk_may_be_used_between_the_steps_of_a_discard(monkeypatch):
    monkeypatch.setattr("sbs_cell.placement.disk.STEP", 1)
    disk, cut = Disk(600, 0.0), Cut.of(100, 0.0)
    for content in range(6):
        disk.keep(content, cut, 1)
    disk.report()
    steps = disk.discard(Amounts([0, 1, 2, 3], [1.0] * 4))
    next(steps), next(steps)
    disk.keep("late", cut, 1)  # It overwrites 0, which the steps have counted.
    disk.hear(1, cut, 1, 0)
    list(steps)
    losers = [loser for content in range(10, 14) for loser in disk.keep(content, cut, 1)]
    assert (losers[:2], set(losers[2:]), disk.used) == ([2, 3], {1, "late"}, 600)
