"""No decision breaks the bounds on held fractions, disk or backhaul."""

from hypothesis import given, settings
from hypothesis import strategies as st

from sbs_agent import Controller, Popularity, Requests, Settings, Storage, Tick
from tests.support import closed_form_tables, offload_tables

KINDS = [{}, {"keeps_misses": True}, {"overwrites": True}]
IDS = st.sampled_from(["a", 7, "7", *range(12)])
AMOUNTS = st.sampled_from([0, 1e-6, 0.3, 1, 2, 40, 1e9, 1e18])
FRACTIONS = st.floats(0, 1) | st.just(1.0)
INTERVALS = st.fixed_dictionaries(
    {
        "counts": st.dictionaries(IDS, AMOUNTS),
        "sizes": st.dictionaries(IDS, AMOUNTS, max_size=4),
        "arrivals": st.dictionaries(IDS, FRACTIONS, max_size=5),
        "probe": st.dictionaries(IDS, FRACTIONS, max_size=2),
        "capacity": AMOUNTS,
        "whole_up_to": AMOUNTS,
        "backhaul": st.none() | AMOUNTS,
        "rate": st.none() | st.floats(0, 100),
        "dt": st.sampled_from([1e-9, 0.01, 0.2, 3, 1e12]),
        "paper": st.booleans(),
    }
)


@settings(max_examples=250, derandomize=True, deadline=None)
@given(st.lists(INTERVALS, min_size=1, max_size=6), st.sampled_from(KINDS), st.sampled_from([0, 1, 5]))
def test_every_decision_can_be_carried_out(intervals, kind, price):
    controller = Controller(offload_tables(), Settings(**kind, prefetch_price=price))
    held, sizes, time = {}, {}, 0.0
    for seq, now in enumerate(intervals):
        controller.swap(closed_form_tables() if now["paper"] else offload_tables(0.2, 0.5, 0.3))
        held |= now["arrivals"]
        sizes |= now["sizes"]
        controller.observe(Requests(list(sizes), [0] * len(sizes), list(sizes.values())))
        decision = controller.tick(
            Tick(
                seq=seq,
                time=(time := time + now["dt"]),
                storage=Storage(
                    now["capacity"], list(held), list(held.values()), whole_up_to=now["whole_up_to"]
                ),
                requests=Requests(list(now["counts"]), list(now["counts"].values())),
                popularity=Popularity(list(now["probe"]), list(now["probe"].values())),
                **{key: now[key] for key in ("dt", "rate", "backhaul")},
            )
        )
        for amounts, sign in ((decision.discard, -1), (decision.prefetch, 1)):
            for name, fraction in zip(amounts.ids, amounts.fractions, strict=True):
                held[name] = held.get(name, 0) + sign * fraction
                assert fraction > 0
                assert -1e-12 <= held[name] <= 1 + 1e-12

        def in_bytes(pairs, sizes=sizes):
            # A float cannot resolve 40 bytes of 1e18.
            return sum((fraction - 1e-15) * sizes.get(name, 1) for name, fraction in pairs)

        assert in_bytes(held.items()) <= now["capacity"] * (1 + 1e-7)
        if now["backhaul"] is not None:
            fetched = in_bytes(zip(decision.prefetch.ids, decision.prefetch.fractions, strict=True))
            assert fetched <= now["backhaul"] * now["dt"] * (1 + 1e-7)
