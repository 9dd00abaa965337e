"""Each request is charged the bytes that it moved, and a cache serves only bytes that have been fetched."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbs_agent import InputError
from sbs_agent.feeds.records import Record
from sbs_emulator import Layout, Scenario, replay
from sbs_emulator.policies import NAMES, policy_named
from sbs_emulator.policies.controller.mfg import controlled
from sbs_emulator.scoring import total
from tests.support import offload_tables

PAIR = Layout(2, ((0,), (0, 1), (1, 0), (1,)))
KB = 1000


def whole_run(records, policy="lru", layout=Layout(), capacity=1e9, **rules):  # noqa: B008
    scenario = Scenario(records, layout, capacity=capacity, real_sizes=True, **{"intervals": 8, **rules})
    made = controlled(scenario, offload_tables(*layout.coverage)) if policy == "mfg" else None
    return scenario, total(replay(scenario, made or policy_named(policy)(scenario)).timeline)


def ranged(time, start, length, client=0, size=100):
    return Record(time, "film", client, size, length, True, start)


@st.composite
def logs(draw):
    """Whole, aborted, ranged and revalidated requests for four contents."""
    records = []
    for time in range(draw(st.integers(1, 40))):
        content, client = draw(st.integers(0, 3)), draw(st.integers(0, 3))
        size = 5 * (content + 1)
        start = draw(st.sampled_from([0, 0, *range(size)]))
        sent = draw(st.sampled_from([size - start, *range(size - start)]))
        records.append(Record(time, content, client, size * KB, sent * KB, start > 0, start * KB))
    return records


@pytest.mark.parametrize("policy", [name for name in NAMES if name != "hindsight"])
@settings(max_examples=8, derandomize=True, deadline=None)
@given(logs(), st.sampled_from(["coded", "striped"]), st.sampled_from([400 * KB, 25 * KB]))
def test_bytes_are_conserved_and_no_policy_beats_the_compulsory_misses(policy, records, delivery, capacity):
    if policy.startswith(("coded", "gradient", "fleetpopular")):
        delivery = "coded"
    scenario, run = whole_run(records, policy, PAIR, capacity, delivery=delivery, share_every=3)
    logged = sum(record.sent for record in records)
    touched = {(r.content, kb) for r in records for kb in range(r.start // KB, (r.start + r.sent) // KB)}
    assert run.requested == scenario.survey.bytes == logged
    assert 0 <= run.served <= logged
    assert run.backhaul >= len(touched) * KB * (1 - 1e-9)


def test_an_endless_disk_misses_each_byte_once():
    _, run = whole_run([ranged(0, 0, 50), ranged(1, 25, 50), ranged(2, 0, 100), ranged(3, 90, 10)])
    assert (run.requested, run.backhaul) == (210, 100)


def test_a_revalidation_saves_nothing():
    _, run = whole_run([Record(time, "page", 0, 500, 0 if time else 500) for time in range(20)])
    assert (run.requested, run.served, run.requests) == (500, 0, 20)


def test_with_no_range_logged_each_client_reads_on_from_where_it_stopped():
    records = [ranged(4 * client + part, None, 25, client) for client in (0, 1) for part in range(4)]
    scenario, run = whole_run(records)
    assert (run.requested, run.served, scenario.survey.guessed_ranges) == (200, 100, 8)


def test_scattered_ranges_cut_a_content_into_few_pieces_and_a_miss_pays_for_a_whole_one():
    scenario, run = whole_run([ranged(start, start, 1, size=800) for start in (*range(0, 700, 7), 799)])
    assert len(scenario.sizes) == 8
    assert (run.requested, run.backhaul) == (101, 800)


def test_a_named_cell_serves_its_own_requests():
    records = [Record(time, "film", 7, 10, 10, cell="north" if time % 2 else "south") for time in range(10)]
    scenario, run = whole_run(records)
    assert (scenario.layout.cells, run.backhaul) == (2, 20)
    with pytest.warns(UserWarning, match="none is in the layout"):
        whole_run(records, layout=PAIR)
    with pytest.raises(InputError, match=r"north|south"):
        whole_run([*records, records[-1]._replace(cell="1")], layout=PAIR)


@pytest.mark.parametrize("large", [200 * KB, 600 * KB])
@pytest.mark.parametrize(
    "policy", [name for name in NAMES if name.startswith(("lazy", "qlru", "pop", "fleet"))]
)
def test_no_rival_is_thrown_by_one_large_content(policy, large):
    rng = random.Random(0)
    drawn = [("large", large) if rng.random() < 0.1 else (rng.randrange(200), 10 * KB) for _ in range(3000)]
    records = [Record(time, name, 0, size, size) for time, (name, size) in enumerate(drawn)]
    policy = (
        f"{policy}:1" if policy in ("popular", "fleetpopular", "fleetfill") else policy
    )  # A lone cell's best.
    plain, rival = (
        whole_run(records, name, capacity=1e6, share_every=1, intervals=100)[1] for name in ("lru", policy)
    )
    assert rival.net_offload > plain.net_offload - 0.15
