"""`--share-every`, the rivals that use it, and the demands that test it."""

from collections import Counter

import pytest

from sbs_agent import InputError
from sbs_agent.feeds import Request
from sbs_emulator import Demand, Layout, Scenario, replay
from sbs_emulator.policies import policy_named

APART = Layout(12, tuple((cell,) for cell in range(12)))


def score(policy, source, layout=APART, **rules):
    scenario = Scenario(source, layout, intervals=60, **rules)
    return replay(scenario, policy_named(policy)(scenario))


@pytest.mark.parametrize(
    ("demand", "least_gain"),
    [(Demand(requests=6000, sharing=1), 0.01), (Demand(requests=6000, kind="tastes"), -0.005)],
)
def test_sharing_gains_on_one_taste_and_does_not_lose_on_many(demand, least_gain):
    alone, shared = (score("mfg", demand.on(APART), overwrites=True, share_every=n) for n in (None, 1))
    assert shared.net_offload > alone.net_offload + least_gain


def test_the_exchange_is_charged_only_against_real_bytes():
    once = [Request(float(n), n, n, 1000.0) for n in range(600)]
    assert score("mfg", once, share_every=1).net_offload == 0
    charged = [score("mfg", once, real_sizes=True, share_every=n).prefetch for n in (None, 10, 1)]
    assert 0 == charged[0] < charged[1] < charged[2]


@pytest.mark.parametrize("policy", ["fleetlfu", "fleetpopular:1"])
def test_fleet_rivals_hold_the_popular_through_single_requests(policy):
    source = [Request(float(n), n % 10 if n % 2 else 100 + n, n // 2, None) for n in range(12_000)]
    assert score(policy, source, capacity=6, share_every=1).offload > 0.48
    with pytest.raises(InputError, match="--share-every"):
        score(policy, source)


def test_the_kinds_of_demand_are_what_they_say():
    news, videos = (list(Demand(kind=kind, periods=120).on(APART)) for kind in ("news", "videos"))
    assert len(news) == len(videos) == 60_000
    views = Counter(Counter(request.content for request in videos).values())
    assert 0.6 < views[1] / views.total() < 0.8
    ((story, _),) = Counter(request.content for request in news).most_common(1)
    hours = Counter(int(request.time // 3600) for request in news if request.content == story)
    assert sum(count for _, count in hours.most_common(12)) > 0.9 * hours.total()
