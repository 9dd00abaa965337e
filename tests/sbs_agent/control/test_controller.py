import numpy as np
import pytest

from sbs_agent import Controller, InputError, Report, Requests, Settings, Storage, Tick
from tests.support import closed_form_tables, offload_tables

ZIPF = Requests(range(40), [4000 // rank for rank in range(1, 41)])


def tick(seq=1, **fields):
    return Tick(**{"seq": seq, "time": seq, "dt": 1, "storage": Storage(5), "requests": ZIPF, **fields})


def as_dict(amounts):
    return dict(zip(amounts.ids, amounts.fractions, strict=True))


def test_a_lone_cell_holds_the_most_popular_contents_whole():
    fetched = as_dict(Controller(offload_tables()).tick(tick()).prefetch)
    assert [fetched[name] for name in range(4)] == pytest.approx([1] * 4, abs=0.05)
    assert sum(fetched.values()) == pytest.approx(5)


def test_three_overlapping_cells_hold_a_third_each():
    fetched = as_dict(Controller(offload_tables(0, 0, 1)).tick(tick()).prefetch)
    assert [fetched[name] for name in range(8)] == pytest.approx([1 / 3] * 8, abs=0.04)


def test_steady_demand_causes_no_churn():
    controller = Controller(offload_tables(0.2, 0.5, 0.3))
    controller.report(Report(storage=Storage(5)))
    fetched = []
    for time in range(60):
        controller.observe(ZIPF)
        fetched.append(sum(controller.decide(time, 1).prefetch.fractions))
    assert fetched[0] == pytest.approx(5)
    assert sum(fetched[1:]) < 0.3


def test_a_content_larger_than_the_disk_is_held_in_part():
    decision = Controller(offload_tables()).tick(tick(requests=Requests(["film"], [100], [20])))
    assert as_dict(decision.prefetch) == pytest.approx({"film": 0.25})


def test_the_backhaul_budget_goes_to_the_best_contents():
    decision = Controller(offload_tables()).tick(tick(backhaul=0.5, dt=2))
    assert as_dict(decision.prefetch) == pytest.approx({0: 1.0}, abs=0.05)


def test_nothing_is_discarded_while_it_all_fits():
    decision = Controller(offload_tables()).tick(tick(storage=Storage(50, ["old"], [1.0])))
    assert decision.discard.ids == []


@pytest.mark.parametrize(("price", "fetched"), [(1, []), (0, ["once"])])
def test_a_single_request_pays_only_for_a_free_prefetch(price, fetched):
    decision = Controller(offload_tables()).tick(tick(requests=Requests(["once"]), prefetch_price=price))
    assert decision.prefetch.ids == fetched


def test_a_poor_radio_rate_slows_replacement():
    def fetched(rate):
        storage = Storage(5, range(3, 8), [1.0] * 5)
        return sum(Controller(offload_tables()).tick(tick(storage=storage, rate=rate)).prefetch.fractions)

    assert fetched(4.7) > fetched(0.01) == 0


def test_a_repeated_tick_counts_nothing_and_an_older_one_is_refused():
    controller = Controller(offload_tables())
    first, before = controller.tick(tick(5)), controller.query([0])
    assert controller.tick(tick(5, requests=Requests([0], [1e6]))) == first
    with pytest.raises(InputError, match="`seq` 4 is older"):
        controller.tick(tick(4))
    assert controller.query([0]) == before
    assert controller.tick(tick(1, run="second")).seq == 1


def test_partial_reports_give_the_decisions_of_whole_ones():
    whole, partial = Controller(offload_tables()), Controller(offload_tables())
    with pytest.raises(InputError, match="no full report"):
        partial.tick(tick(storage=Storage(5, partial=True)))
    for controller in (whole, partial):
        controller.tick(tick(storage=Storage(5, [30, 31, 32], [1, 1, 0.5])))
    expected = whole.tick(tick(2, storage=Storage(5, [31, 32, 0], [1, 0.5, 1])))
    assert partial.tick(tick(2, storage=Storage(5, [30, 0], [0, 1], partial=True))) == expected
    assert set(expected.discard.ids) == {31, 32}


def test_a_swap_keeps_the_tracker_and_names_the_new_tables():
    controller = Controller(offload_tables())
    controller.tick(tick())
    before = controller.query([0, 1]).x
    controller.swap(closed_form_tables())
    assert controller.query([0, 1]).x == before
    assert controller.tick(tick(2)).tables == closed_form_tables().digest


def test_numpy_values_are_taken_and_ids_come_back_plain():
    decision = Controller(offload_tables()).tick(tick(requests=Requests(np.array([3]), np.array([50.0]))))
    assert [(name, type(name)) for name in decision.prefetch.ids] == [(3, int)]


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Requests([1], [float("nan")]), "counts"),
        (lambda: Requests([1, 2], [1]), "counts"),
        (lambda: Requests([True]), "ids"),
        (lambda: Requests("abc"), "ids"),
        (lambda: Storage(5, [1], [1.5]), "held"),
        (lambda: Storage(5, [1, 1], [1, 1]), "twice"),
        (lambda: tick(dt=0), "dt"),
        (lambda: tick(rate=1, sinr_db=1), "not both"),
        (lambda: Settings(period=-1), "period"),
        (lambda: Controller(offload_tables()).decide(0, 1), "storage"),
    ],
)
def test_a_bad_value_is_named(make, named):
    with pytest.raises(InputError, match=named):
        make()


def test_an_interval_of_many_periods_does_not_fetch_a_content_anew():
    controller = Controller(closed_form_tables())
    controller.report(Report(storage=Storage(5)))
    decisions = []
    for number in range(3):
        controller.observe(Requests(["a"], [100]))
        decisions.append(controller.decide(60 * number, 60))
    assert as_dict(decisions[0].prefetch)["a"] > 0.9
    assert as_dict(decisions[2].prefetch).get("a", 0) < 0.01
    assert as_dict(decisions[2].discard).get("a", 0) < 0.01


def test_one_short_interval_does_not_wipe_the_memory():
    def mean_after(last_dt):
        controller = Controller(offload_tables())
        for seq in range(50):
            controller.tick(tick(seq, time=60 * seq, dt=60, requests=Requests(["old"], [10])))
        controller.tick(tick(50, time=3000, dt=last_dt, requests=Requests(["new"], [10])))
        return controller.query(["old"]).mean

    assert mean_after(0.06) == pytest.approx(mean_after(60))


def test_hits_are_credited_between_reports():
    controller = Controller(offload_tables())
    controller.report(Report(storage=Storage(5)))
    for time in range(3):
        controller.observe(ZIPF)
        controller.decide(time, 1)
    assert controller._state.budget.balance > 0
