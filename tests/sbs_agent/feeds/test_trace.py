import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbs_agent.errors import InputError
from sbs_agent.feeds import Trace
from sbs_agent.feeds.trace import SORT_WINDOW


def trace_of(folder, lines):
    path = folder / "trace.csv"
    path.write_text("\n".join(lines) + "\n")
    return Trace(path)


def timed(folder, times):
    return trace_of(folder, ["time,id", *(f"{time},{row}" for row, time in enumerate(times))])


def test_rows_a_little_out_of_order_are_sorted_stably_on_every_pass(tmp_path):
    jitter = random.Random(1)
    times = [row // 10 + jitter.randrange(50) for row in range(3 * SORT_WINDOW)]
    trace = timed(tmp_path, times)
    expected = sorted(range(len(times)), key=times.__getitem__)
    assert [request.content for request in trace] == [request.content for request in trace] == expected
    assert trace.skipped.late == 0


def test_a_row_beyond_the_window_is_kept_and_reported(tmp_path):
    trace = timed(tmp_path, [*range(1, 3 * SORT_WINDOW), 0])
    times = [request.time for request in trace]
    assert times == sorted(times)
    assert (len(times), times[0]) == (3 * SORT_WINDOW, 1)
    assert trace.skipped.describe().startswith("moved 1 request ")


def test_a_long_trace_that_is_newest_first_is_turned_round_with_its_ties(tmp_path):
    rows = range(3 * SORT_WINDOW - 1, -1, -1)
    trace = timed(tmp_path, [row // 7 for row in rows])
    assert [request.content for request in trace] == list(rows)
    assert trace.skipped.describe() == ""


def test_a_long_trace_in_no_order_is_refused(tmp_path):
    with pytest.raises(InputError, match="not in time order"):
        list(timed(tmp_path, random.Random(1).sample(range(10**6), 3 * SORT_WINDOW)))


def test_a_blank_time_is_that_of_the_row_before(tmp_path):
    assert [request[:2] for request in timed(tmp_path, ["", 5, 7, "", 6])] == [
        (5, 0),
        (5, 1),
        (6, 4),
        (7, 2),
        (7, 3),
    ]


def test_times_that_start_late_are_refused(tmp_path):
    with pytest.raises(InputError, match="starts without times"):
        list(timed(tmp_path, [""] * SORT_WINDOW + [1]))


def test_skipped_lines_are_counted_afresh_with_their_numbers(tmp_path):
    bad = ["1,a,-5", "inf,a,1", "1,,1", "1,a,1,1", "Total", "1,a,1e30", f"1,{'x' * 9000},1"]
    trace = trace_of(tmp_path, ["A title", "time,id,size", *["1,a,1"] * 20_000, *bad])
    for _ in range(2):
        assert sum(1 for _ in trace) == 20_000
        assert trace.skipped.count == len(bad)
    assert [line for line, _ in trace.skipped.examples] == list(range(20_003, 20_008))
    assert "7 unreadable lines (line 20003: the size '-5' is not" in trace.skipped.describe()


def test_an_unreadable_trace_is_refused_before_its_end(tmp_path):
    trace = timed(tmp_path, ["soon"] * 100_000)
    with pytest.raises(InputError, match="mostly unreadable"):
        list(trace)
    assert trace.skipped.count < 20_000


def test_paths_that_are_no_file(tmp_path):
    for path, cause in ((tmp_path, "not a regular file"), (tmp_path / "absent", "No such file")):
        with pytest.raises(InputError, match=cause):
            list(Trace(path))


CELLS = st.sampled_from(["0", "7", " 7", "07", "-0", "-", "", "1.5", "1e3", "nan", "[1]", "1706693400123"])


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(CELLS, CELLS, CELLS, CELLS), max_size=3))
def test_the_shortcut_for_clean_tables_changes_nothing(tmp_path_factory, rows):
    lines = ["time,id,client,size", *["1706693400,1,2,3"] * 4, *map(",".join, rows)]
    folder = tmp_path_factory.mktemp("shortcut")
    clean = list(trace_of(folder, lines))
    assert repr(clean) == repr(list(trace_of(folder, [*lines, "# A comment is no clean row."])))


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(
    st.sampled_from(["", "time,id,size\n1,a,1\n", '{"id":1}\n', 'h - - [1/Jan/2024:0:00] "GET /" 200 1\n']),
    st.text('0129/.,;:- \t\n"\\{}[]#eidT\0\u00b2', max_size=60),
)
def test_any_text_gives_requests_or_an_input_error(tmp_path_factory, start, rest):
    try:
        requests = list(trace_of(tmp_path_factory.mktemp("noise"), [start + rest]))
    except InputError:
        return
    assert requests
    assert all(request.content != "" and (request.size or 0) >= 0 for request in requests)
