import json
import random
import sys

import numpy as np
import pytest

from sbs_agent import InputError
from sbs_agent.feeds import Request
from sbs_emulator import Layout, Scenario, replay
from sbs_emulator.policies import NAMES, policy_named
from sbs_emulator.policies.rivals import libcachesim
from sbs_emulator.policies.rivals.cooperation import Nearest
from sbs_emulator.policies.rivals.gradient import project
from sbs_emulator.policies.rivals.lru import Lru
from tests.support import command

ONE, PAIR = Layout(), Layout(2, ((0, 1), (1, 0)))
CHAIN = Layout(3, ((0,), (0, 1), (1, 2, 0), (2, 1)))
RIVALS = [name.replace("gradient", "gradient:0.3") for name in NAMES if name != "mfg"]


def scenario_of(text, layout=ONE, capacity=1, **options):
    """One request and one interval a second. `a1` is content a from spot 1."""
    requests = [Request(n, word[0], int(word[1:] or 0), None) for n, word in enumerate(text.split())]
    return Scenario(requests, layout, capacity=capacity, intervals=len(requests) - 1, **options)


def zipf(real_sizes=False, count=2000):
    draw = random.Random(1)
    sizes = [draw.choice([0, 3, 50, 100, 170.5]) for _ in range(199)] + [10**5]
    contents = draw.choices(range(200), [1 / (n + 1) for n in range(200)], k=count)
    return [
        Request(n, c, draw.randrange(4), sizes[c] if real_sizes else None) for n, c in enumerate(contents)
    ]


def make(name, scenario):
    if any(peer in name for peer in ("arc", "s3fifo", "sieve", "wtinylfu")):
        pytest.importorskip("libcachesim")
    return policy_named(name)(scenario)


def run(name, scenario):
    policy = make(name, scenario)
    return policy, replay(scenario, policy)


def column(name, scenario, key="served"):
    return [getattr(tally, key) for tally in run(name, scenario)[1].timeline]


@pytest.mark.parametrize(
    ("name", "text", "layout", "capacity", "served"),
    [
        ("lru", "a b a c a b", ONE, 2, [0, 0, 1, 0, 1, 0]),
        ("lru", "a0 a1 a1", PAIR, 1, [0, 0, 1]),
        # Cell 0 serves a1, so cell 1 never stores it and keeps b.
        ("lazy-lru", "a0 b1 a1 b0 c0 a1", PAIR, 1, [0, 0, 1, 1, 0, 0]),
        # Both cells hold halves of the last two contents.
        ("coded-lru:2", "a b a c b", PAIR, 1, [0, 0, 1, 0, 0]),
        ("coded-lru:4", "a b c d a", PAIR, 1, [0, 0, 0, 0, 0.5]),
        # A hit refreshes a lone copy, and neither of two.
        ("qlru:1", "a b a c a", ONE, 2, [0, 0, 1, 0, 1]),
        ("qlru:1", "a b a c a", PAIR, 2, [0, 0, 1, 0, 0]),
        # A visited content outlasts a scan, which would flush LRU.
        ("sieve", "a a b c a", ONE, 2, [0, 1, 0, 0, 1]),
        ("arc", "a a b c d a", ONE, 2, [0, 1, 0, 0, 0, 1]),
        ("s3fifo", "a a a b c d e f g h i j a", ONE, 7, [0, 1, 1, *[0] * 9, 1]),
        ("wtinylfu", "a a a b c d e f g h i j a", ONE, 7, [0, 1, 1, *[0] * 9, 1]),
        ("hindsight", "a b b a b", ONE, 1, [0, 1, 1, 0, 1]),
    ],
)
def test_cases_worked_by_hand(name, text, layout, capacity, served):
    assert column(name, scenario_of(text, layout, capacity)) == pytest.approx(served)


def test_qlru_stores_a_share_q_of_misses():
    scenario = Scenario([Request(n, n, 0, None) for n in range(4000)], ONE, capacity=4000)
    policy, _ = run("qlru:0.25", scenario)
    assert sum(policy.held(n, (0,))[0] for n in range(4000)) == pytest.approx(1000, abs=90)


def test_gradient_ascent_steps_projects_and_pays():
    # (a, b) goes (0.5, 0), (1, 0), then (1, 0.5) projects to (0.75, 0.25), and (0.75, 0.75) to halves.
    scenario = scenario_of("a a a b b a")
    assert column("gradient:0.5", scenario) == pytest.approx([0, 0.5, 1, 0, 0.25, 0.5])
    assert column("gradient:0.5", scenario, "prefetched") == pytest.approx([0, 0.5, 0.5, 0, 0.25, 0.25])


def test_gradient_ascent_stops_once_the_cells_in_range_add_up_to_one():
    assert column("gradient:0.5", scenario_of("a a a", PAIR), "prefetched") == [0, 1, 0]


def test_the_projection_weighs_by_size():
    assert project(np.array([3, 0.9, 0.5, 0.1]), np.array([1, 2, 4, 1.0]), 3) == pytest.approx(
        [1, 0.6, 0.2, 0]
    )


def test_most_popular_changes_only_each_period_and_pays():
    scenario = scenario_of("a a b b b b b")
    assert column("popular:2", scenario) == [0, 0, 0, 0, 0, 0, 1]  # At 4 the tie keeps a.
    assert column("popular:2", scenario, "prefetched") == [0, 0, 1, 0, 0, 0, 1]


def test_a_budget_spreads_a_placement_over_intervals():
    assert column("popular:3", scenario_of("a a a a a a", backhaul=0.4)) == pytest.approx(
        [0, 0, 0, 0.4, 0.8, 1]
    )


def test_hindsight_codes_where_whole_copies_cannot_serve_everyone():
    triangle = Layout(3, ((0, 1), (1, 2), (2, 0)))
    assert run("hindsight", scenario_of("z a0 a1 a2 b0 b1 b2", triangle))[1].net_offload == pytest.approx(1)


def test_hindsight_reaches_past_each_cells_favourites():
    # Cells 0 to 3 serve the crowd, which leaves cell 4 free for its fifth most heard content.
    layout = Layout(5, ((0, 1, 2, 3, 4), *[(4,)] * 99))
    scenario = scenario_of("z z a a b b c c d d e1", layout)
    assert run("hindsight", scenario)[1].net_offload == pytest.approx(1)


@pytest.mark.parametrize("real_sizes", [False, True])
def test_lru_agrees_with_libcachesim(real_sizes):
    library = pytest.importorskip("libcachesim")
    capacity = 2000 if real_sizes else 20
    ours, theirs = Lru(capacity), library.LRU(capacity, hashpower=10)
    for _, content, _, size in zipf(real_sizes):
        size = int(size or 1)
        assert (content in ours) == theirs.get(library.Request(obj_id=content, obj_size=size))
        ours.access(content, size)


@pytest.mark.parametrize(("real_sizes", "capacity"), [(False, 8), (True, 4500)])
@pytest.mark.parametrize("name", RIVALS)
def test_a_rival_serves_and_never_exceeds_its_capacity(name, real_sizes, capacity):
    scenario = Scenario(
        zipf(real_sizes), CHAIN, capacity=capacity, real_sizes=real_sizes, intervals=25, share_every=2
    )
    policy = make(name, scenario)
    begin, used = policy.on_interval, []

    def weigh(interval):
        fetched = begin(interval)
        for cell in range(3):
            used.append(sum(policy.held(c, (cell,))[0] * size for c, size in scenario.sizes.items()))
        return fetched

    policy.on_interval = weigh
    assert replay(scenario, policy).request_offload > 0.05
    assert capacity / 2 < max(used) <= capacity * (1 + 1e-6)


@pytest.mark.parametrize("name", ["gradient:0.3", "popular:2"])
def test_prefetches_keep_to_the_budget(name):
    fetched = column(name, Scenario(zipf(), ONE, intervals=20, backhaul=0.01), "prefetched")
    assert max(fetched) == pytest.approx(0.01 * 1999 / 20)


def test_a_huge_cache_counts_in_blocks():
    pytest.importorskip("libcachesim")
    scenario = Scenario([Request(n, n, 0, 5e9) for n in range(30)], ONE, capacity=1e11 + 1e6, real_sizes=True)
    [cache] = libcachesim.sieve(scenario, scenario.capacity)
    for content in range(30):
        cache.access(content, 5e9)
    assert sum(content in cache for content in range(30)) == 20


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lfu", {}, "unknown policy"),
        ("lru:2", {}, "takes no setting"),
        ("coded-lru:2.5", {}, "k of coded-lru must be a whole number"),
        ("qlru:nan", {}, "q of qlru"),
        ("popular:0", {}, "period of popular"),
        ("s3fifo", {}, "at least 7 contents"),
        ("hindsight", {"coded": False}, "one cell serves alone"),
    ],
)
def test_a_policy_that_cannot_run_says_why(name, options, message):
    with pytest.raises(InputError, match=message):
        run(name, scenario_of("a b", **options))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "libcachesim", None)
    with pytest.raises(InputError, match="`peers` extra"):
        policy_named("arc")(scenario_of("a b"))


def test_the_command_takes_names_with_settings(tmp_path):
    flags = ["--demand", "requests=2000", "--json", "--output", tmp_path]
    done = command("sbs-emulate", "replay", "--policy", "lru,coded-lru:1,qlru:1", *flags)
    scores = json.loads(done.stdout)["policies"]
    assert scores["lru"] == scores["coded-lru:1"] == scores["qlru:1"]  # On one cell they are one policy.


@pytest.mark.parametrize("large_ones_repeat", [True, False])
def test_with_real_sizes_s3fifo_gets_the_better_of_its_two_settings(large_ones_repeat):
    rng = np.random.default_rng(0)
    small = [(f"s{rank}", 1000) for rank in rng.zipf(1.2, 3000) % 400]
    large = [(f"l{row % 2 if large_ones_repeat else row}", 20_000) for row in range(300)]
    rows = [(small + large)[place] for place in rng.permutation(3300)]
    requests = [Request(time, content, 0, size) for time, (content, size) in enumerate(rows)]
    scenario = Scenario(requests, Layout(), capacity=100_000, real_sizes=True)
    fitted, stock = (
        replay(scenario, Nearest(scenario, caches)).offload
        for caches in (libcachesim.s3fifo, libcachesim.stock_s3fifo)
    )
    assert (fitted > stock) is large_ones_repeat
    assert replay(scenario, policy_named("s3fifo")(scenario)).offload == max(fitted, stock)
