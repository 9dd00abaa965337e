import pytest

from precompute import Radio
from precompute.topology.layout import scatter
from sbs_agent import Amounts, Decision, InputError
from sbs_agent.control.schedule import Daily, parse_by_hour
from sbs_agent.feeds import Request
from sbs_emulator import Demand, Layout, Policy, Scenario, replay
from sbs_emulator.policies.controller.deciders import InTurn
from sbs_emulator.policies.controller.mfg import MeanField
from tests.support import offload_tables

PAIR = Layout(2, ((0,), (0, 1), (1, 0)))
FIVE = [Request(*row) for row in [(0, 0, 0, 2), (1, 0, 0, None), (2, 0, 1, 2), (3, 1, 1, 6), (4, 1, 2, None)]]


class Fixed(Policy):
    """Every cell holds 0.6 of content 0, and fetches half a byte an interval."""

    def held(self, content, cells):
        return [0.6 * (content == 0)] * len(cells)

    def on_request(self, content, size, cells, served):
        pass

    def on_interval(self, interval):
        return 0.5


class Listener:
    def __init__(self):
        self.ticks = []

    def tick(self, tick):
        self.ticks.append(tick)
        return Decision(tick.seq, "", Amounts([], []), Amounts([], []))


def test_scores_match_a_sum_by_hand():
    score = replay(Scenario(FIVE, PAIR, real_sizes=True, intervals=2), Fixed())
    assert score.offload == pytest.approx((0.6 * 2 + 2) / 16)
    assert score.net_offload == pytest.approx((0.6 * 2 + 2 - 2 * 0.5) / 16)
    assert score.request_offload == pytest.approx(1.6 / 4)
    assert score.overlap == pytest.approx(0.2 / 4)
    assert score.prefetch == pytest.approx(1 / 16)
    assert (score.peak_backhaul, score.peak_demand) == pytest.approx((6.5 / 2, 8 / 2))


def test_a_trace_with_one_time_is_cut_by_rows():
    scenario = Scenario([Request(5.0, 1, None, None)] * 101, Layout(), intervals=10)
    assert len(replay(scenario, Fixed()).timeline) == 11


def test_under_one_cell_delivery_fractions_do_not_add_up():
    score = replay(Scenario(FIVE, PAIR, coded=False, intervals=2), Fixed())
    assert (score.offload, score.overlap) == pytest.approx((1.2 / 4, 0.6 / 4))


@pytest.mark.parametrize(("coded", "held"), [(True, [[0.5], [0.5]]), (False, [[1.0], []])])
def test_cells_report_what_they_missed_and_kept(coded, held):
    scenario = Scenario([Request(time, "a", 1, None) for time in (0, 1, 10)], PAIR, coded=coded, intervals=1)
    listeners = [Listener(), Listener()]
    replay(scenario, MeanField(scenario, InTurn(listeners), 1.0))
    ticks = [listener.ticks[0] for listener in listeners]
    assert [tick.storage.held for tick in ticks] == held
    assert [(tick.requests.counts, tick.requests.missed, tick.rate) for tick in ticks] == [
        ([2], [1], None)
    ] * 2


def test_simulated_rates_reach_the_cells_around_the_nominal_rate():
    layout, listeners = scatter(6, Radio(), seed=0), [Listener() for _ in range(6)]
    scenario = Scenario(Demand(requests=200).on(layout), layout, intervals=100)
    replay(scenario, MeanField(scenario, InTurn(listeners), 4.7))
    rates = [tick.rate for listener in listeners for tick in listener.ticks]
    assert sum(rates) / len(rates) == pytest.approx(4.7, rel=0.02)
    assert len(set(rates)) == len(rates)


def test_prefetching_keeps_to_the_hours_and_size_of_the_budget():
    requests = Demand(requests=8000).on(Layout())
    scenario = Scenario(
        requests, Layout(), keeps_misses=False, intervals=96, backhaul={0: 0, 6: 0.002, 12: 0}
    )
    timeline = replay(scenario, MeanField.in_process(scenario, offload_tables())).timeline
    assert not any(tally.prefetched for tally in timeline[:22] + timeline[50:94])
    assert max(tally.prefetched for tally in timeline) == pytest.approx(0.002 * scenario.dt)


def test_the_price_of_the_hour_reaches_the_cells():
    requests, listener = [Request(3600 * hour, 1, 0, None) for hour in (0, 4)], Listener()
    scenario = Scenario(requests, Layout(), intervals=4, prefetch_price=parse_by_hour("", "1=0, 02:30=1"))
    replay(scenario, MeanField(scenario, InTurn([listener]), 1.0))
    assert [tick.prefetch_price for tick in listener.ticks] == [0, 0.5, 1, 1]


def test_a_daily_amount_averages_over_midnight_and_whole_days():
    night = Daily("price", {22: 3.0, 4: 1.0})
    assert night.mean(1e9 + 123, 3 * 86_400) == pytest.approx(1.5)
    assert night.mean(-3 * 3600, 8 * 3600) == pytest.approx((1 + 6 * 3 + 1) / 8)


def test_an_interval_within_one_span_gets_exactly_its_value():
    price = Daily("price", {6: 0.0, 12: 1.0})
    assert {price.mean(20_000 * 86_400 + 13 * 3600 + 7.3 * n, 10_785.1) for n in range(500)} == {1.0}


def test_a_policy_cannot_overspend_the_backhaul():
    with pytest.raises(RuntimeError, match="Fixed prefetched"):
        replay(Scenario(FIVE, PAIR, intervals=2, backhaul=0.1), Fixed())


def test_requests_that_can_be_read_only_once_are_refused():
    with pytest.raises(InputError, match="more than once"):
        Scenario(iter(FIVE), PAIR)
