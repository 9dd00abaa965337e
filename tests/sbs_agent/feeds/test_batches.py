import os
import shutil
import sys
import threading

import msgspec
import pytest

from sbs_agent.errors import InputError
from sbs_agent.feeds import Skipped, batches, following


def line(number):
    return f'h - - [31/Jan/2024:09:30:00 +0000] "GET {number} HTTP/1.1" 200 10\n'


def lines(*numbers):
    return "".join(map(line, numbers))


def append(path, text, encoding="utf-8"):
    with path.open("a", encoding=encoding) as file:
        file.write(text)


def take(feed, count):
    ids = []
    while len(ids) < count:
        ids += next(feed).ids
    return ids


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "access.log"
    path.touch()
    return path


@pytest.fixture(autouse=True)
def when_idle(monkeypatch):
    """Steps to take, one each time that the follower has caught up. Waiting for more fails the test."""
    steps = [lambda: None] * 3

    def pause(_):
        assert steps, "the follower is waiting for requests that it should have had"
        steps.pop(0)()

    monkeypatch.setattr(following, "sleep", pause)
    return steps


def test_batches_are_bounded_and_keep_order_and_unknown_sizes(log):
    ids = [*(f"{n}" + "\U0001f600" * 8000 for n in range(600)), *range(30_000)]
    log.write_text(
        "id,size\n" + "".join(f"{id_},{'' if id_ == 5 else 2}\n" for id_ in ids) + "a,b\n", "utf-8"
    )
    skipped = Skipped()
    sent = list(batches(log, skipped=skipped))
    assert [id_ for batch in sent for id_ in batch.ids] == ids
    assert [size for batch in sent for size in batch.sizes] == [None if id_ == 5 else 2 for id_ in ids]
    assert max(len(msgspec.msgpack.encode(batch)) for batch in sent) < 8e6
    assert skipped.count == 1


@pytest.mark.parametrize(("first", "second"), [(line(1), line(2)), ("id\n1\n", "2\n"), ("1\r", "\n2\r")])
def test_standard_input_is_passed_on_while_it_is_still_open(monkeypatch, first, second):
    read_end, write_end = os.pipe()
    with open(read_end) as reader, open(write_end, "wb", buffering=0) as writer:
        monkeypatch.setattr(sys, "stdin", reader)
        watchdog = threading.Timer(10, writer.close)
        watchdog.start()
        feed = batches("-")
        writer.write((first + second[:1]).encode())
        assert take(feed, 1) == [1]
        writer.write(second[1:].encode())
        assert take(feed, 1) == [2]
        watchdog.cancel()
        writer.close()
        assert list(feed) == []


def test_an_empty_or_absent_file_is_an_error_unless_followed(log, when_idle):
    with pytest.raises(InputError, match="holds no requests"):
        list(batches(log))
    with pytest.raises(InputError, match="No such file"):
        list(batches(log.with_name("absent"), follow=True))
    when_idle.insert(1, lambda: append(log, line(1)))
    assert take(batches(log, follow=True), 1) == [1]


def test_following_an_unknown_format_fails_without_waiting(log):
    log.write_text("what is this\n" * 20)
    with pytest.raises(InputError, match="not a known log"):
        next(batches(log, follow=True))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_a_log_written_a_byte_at_a_time(log, when_idle, encoding):
    data = "A title\r\ntime,id\r\n1,é1\r\n2,é22\r\n".encode(encoding)
    with log.open("ab", buffering=0) as file:
        when_idle[:0] = [lambda byte=byte: file.write(bytes([byte])) for byte in data]
        assert take(batches(log, follow=True), 2) == ["é1", "é22"]


def test_rotation_drains_the_old_file_first_and_hears_its_stragglers(log, when_idle):
    old = log.with_name("access.log.1")
    append(log, line(1))
    feed = batches(log, follow=True)
    assert take(feed, 1) == [1]
    log.rename(old)
    when_idle[:0] = [log.touch, lambda: (append(old, lines(*range(2, 3000))), append(log, line(3000)))]
    assert take(feed, 2999) == list(range(2, 3001))
    append(old, line(3001))
    assert take(feed, 1) == [3001]


def test_a_rotated_file_is_finished_once_quiet_and_the_next_needs_no_header(log, monkeypatch):
    monkeypatch.setattr(following, "LINGER_SECONDS", 0)
    append(log, "time,id\n1,a\n2,b")
    feed = batches(log, follow=True)
    assert take(feed, 1) == ["a"]
    log.unlink()
    append(log, "3,c\n")
    assert take(feed, 2) == ["b", "c"]


@pytest.mark.parametrize("after", [[3], [3, 4], [3, 4, 5]], ids=["shorter", "as long", "longer"])
def test_truncation_is_seen_whatever_the_new_length(log, after):
    append(log, lines(1, 2))
    feed = batches(log, follow=True)
    assert take(feed, 2) == [1, 2]
    log.write_text(lines(*after))
    assert take(feed, len(after)) == after


def test_what_a_truncation_took_is_read_from_the_copy(log):
    earlier = log.with_name("access.log.0")
    earlier.write_text(lines(1, 99))
    os.utime(earlier, (0, 0))
    append(log, line(1))
    feed = batches(log, follow=True)
    assert take(feed, 1) == [1]
    append(log, line(2))
    shutil.copy(log, log.with_name("access.log.1"))
    log.write_text(line(3))
    assert take(feed, 2) == [2, 3]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("old_rows", [0, 30_000])
def test_from_end_keeps_the_header_and_the_half_written_line(log, encoding, old_rows):
    append(log, "id,size\n" + "old,1\n" * old_rows + "ha", encoding)
    feed = batches(log, follow=True, from_end=True)
    append(log, "lf,1\nnew,1\n", encoding)
    assert take(feed, 2) == ["half", "new"]
