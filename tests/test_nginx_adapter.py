import hashlib
import os
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.http.nginx import find_nginx
from examples.nginx import adapter
from examples.nginx.adapter import (
    Content,
    Room,
    answering,
    disk_used,
    net_fractions,
    read_cache,
    request,
    round_to_slices,
)
from sbs_agent import Amounts, Decision, InputError
from tests.support import ROOT, eventually, lacking

SLICE = 100


def carry_out(content, fraction, carry=0.0):
    remove, fetch, carry = round_to_slices(content, fraction, carry)
    assert not set(fetch) & set(content.files)
    for start in remove:
        del content.files[start]
    content.files.update(dict.fromkeys(fetch, Path()))
    return carry


def test_steps_smaller_than_a_slice_add_up_in_both_directions():
    content, carry = Content(1000, SLICE), 0.0
    for _ in range(70):
        carry = carry_out(content, 0.01, carry)
    assert sorted(content.files) == [0, 100, 200, 300, 400, 500, 600]
    for _ in range(50):
        carry = carry_out(content, -0.01, carry)
    assert sorted(content.files) == [0, 100]


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(4000, 9000), st.lists(st.floats(0.1, 0.9), min_size=20, max_size=100))
def test_the_disk_stays_within_a_slice_of_the_sum_of_all_decisions(size, levels):
    content, carry, before = Content(size, SLICE), 0.0, 0.0
    for level in levels:
        carry, before = carry_out(content, level - before, carry), level
        assert abs(content.held - level * size) < SLICE


def test_a_wobble_of_less_than_a_slice_moves_nothing():
    content, carry = Content(1000, SLICE, {0: Path(), 100: Path()}), 0.0
    for fraction in [0.09, -0.09, -0.09, 0.09] * 10:
        carry = carry_out(content, fraction, carry)
        assert sorted(content.files) == [0, 100]


def test_all_and_nothing_are_exact_whatever_was_carried():
    content = Content(250, SLICE, {100: Path()})
    assert round_to_slices(content, 0.6, -99) == ([], [0, 200], 0)
    assert round_to_slices(content, -0.4, 99) == ([100], [], 0)


def test_a_content_that_the_origin_has_lost_asks_for_nothing():
    assert round_to_slices(Content(0, SLICE), 1, 0) == ([], [], 0)


def store(file, target, start, size):
    file.parent.mkdir(exist_ok=True)
    file.write_bytes(
        b"\5\0\xff\n" * 84
        + f"\nKEY: {target} bytes={start}-{start + SLICE - 1}\nHTTP/1.1 206 Partial Content\r\n".encode()
        + f"content-range: bytes {start}-{min(start + SLICE, size) - 1}/{size}\r\n\r\n".encode()
        + b"\nContent-Range: bytes 0-1/2"
    )


def test_only_finished_slices_count_as_held(tmp_path):
    store(tmp_path / "a" / "1a", "/film?q=1", 0, 250)
    store(tmp_path / "b" / "2b", "/film?q=1", 200, 250)
    store(tmp_path / "b" / "3b.0000000007", "/film?q=1", 100, 250)
    (tmp_path / "stray").write_text("not a slice")
    ((target, content),) = read_cache(tmp_path, SLICE).items()
    assert (target, content.size, content.held) == ("/film?q=1", 250, 150)
    assert content.files == {0: tmp_path / "a" / "1a", 200: tmp_path / "b" / "2b"}


def test_a_wrong_slice_size_is_named(tmp_path):
    store(tmp_path / "1a", "/film", 0, 250)
    with pytest.raises(InputError, match="`slice 100`, not 50"):
        read_cache(tmp_path, 50)


def test_fractions_are_netted_and_ids_that_are_not_paths_are_left_out():
    prefetch = Amounts(["/a", 7, "/b\r\nRange: bytes=0-", "c"], [0.75, 1, 1, 1])
    decision = Decision(1, "", prefetch, discard=Amounts(["/a", "/d"], [0.25, 1]))
    assert net_fractions(decision) == {"/a": 0.5, "/d": -1}


def room_for(slices, cache):
    """A room whose largest file, header included, is four blocks."""
    largest = 4 * os.statvfs(cache).f_frsize
    return Room(cache, slices * largest, largest - adapter.HEADER_ROOM), largest


def arrive(cache, key, size):
    name = hashlib.md5(key).hexdigest()
    file = cache / name[-1] / name
    file.parent.mkdir(exist_ok=True)
    file.write_bytes(b"x" * size)
    return file


def test_slices_on_their_way_keep_their_room_through_a_recount(tmp_path):
    room, largest = room_for(2, tmp_path)
    assert [room.admit(key) for key in (b"a", b"a", b"b", b"c")] == [True, False, True, False]
    file = arrive(tmp_path, b"a", largest)
    room.recount()
    assert room.free_slices() == 0
    file.unlink()
    room.recount()
    assert room.free_slices() == 1


def test_short_slices_give_back_what_they_did_not_need(tmp_path):
    room, largest = room_for(2, tmp_path)
    for key in (b"a", b"b"):
        assert room.admit(key)
        arrive(tmp_path, key, largest // 2)
    assert room.free_slices() == 1


def test_an_expired_copy_does_not_pass_for_the_slice_that_replaces_it(tmp_path):
    room, _ = room_for(2, tmp_path)
    arrive(tmp_path, b"a", 1)
    assert room.admit(b"a")
    room.recount()
    assert not room.admit(b"a")


def test_room_for_a_slice_that_never_came_returns_at_the_next_count(tmp_path, monkeypatch):
    monkeypatch.setattr(adapter, "LONGEST_FETCH", -1)
    room, _ = room_for(1, tmp_path)
    assert room.admit(b"a")
    assert not room.admit(b"b")
    room.recount()
    assert room.admit(b"b")


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.tuples(st.sampled_from("aawwrc"), st.integers(1, 8)), min_size=30, max_size=60))
def test_no_order_of_asking_writing_removing_and_counting_overfills_the_disk(tmp_path_factory, events):
    cache = tmp_path_factory.mktemp("cache")
    room, largest = room_for(3, cache)
    admitted, stored = [], []
    for event, number in events:
        if event == "a" and room.admit(key := bytes([number])):
            admitted.append(key)
        elif event == "w" and admitted:
            stored.append(arrive(cache, admitted.pop(number % len(admitted)), largest * number // 8))
        elif event == "r" and stored:
            stored.pop(number % len(stored)).unlink(missing_ok=True)
        elif event == "c":
            room.recount()
        assert disk_used(cache) + len(admitted) * largest <= 3 * largest


def test_the_gate_hears_yes_while_there_is_room_also_on_a_socket_left_behind(tmp_path):
    address = Path("room.sock")
    with chdir(tmp_path):
        for _ in range(2):
            with answering(room_for(1, tmp_path)[0], address):
                questions = [[], ["X-Key: /a bytes=0-99"], ["X-Key: /b bytes=0-99"]]
                assert [request(address, "GET", "/", headers)[0] for headers in questions] == [403, 204, 403]


@pytest.fixture
def cell_conf(tmp_path_factory):
    """Yield the folder of an nginx that runs cell.conf, before an origin with awkward fields."""
    if not (program := find_nginx()):
        lacking("this needs nginx")
    with chdir(tmp_path_factory.mktemp("ng")):
        for folder in ("files", "cache"):
            Path(folder).mkdir()
        for name in ("encoding", "cookie", "private"):
            Path("files", name).write_bytes(bytes(65536))
        shutil.copy(ROOT / "examples/nginx/cell.conf", ".")
        fields = """root files; location /encoding { add_header Vary Accept-Encoding; }
            location /cookie { add_header Vary Cookie; }
            location /private { add_header Cache-Control private; }"""
        conf = (ROOT / "examples/nginx/nginx.conf").read_text().replace("root files;", fields)
        Path("nginx.conf").write_text("master_process off; " + "user root;" * (os.geteuid() == 0) + conf)
        room = Room(Path("cache"), 10**8, 32768)
        line = [program, "-p", Path.cwd(), "-c", "nginx.conf", "-e", "stderr"]
        with subprocess.Popen(line) as nginx, answering(room, Path("room.sock")):
            try:
                eventually(Path("prefetch.sock").exists)
                yield room
            finally:
                nginx.terminate()


def test_one_copy_serves_every_encoding_and_other_variants_are_not_stored(cell_conf):
    for target in ("/encoding", "/cookie"):
        for encoding in ("gzip", "br", "identity"):
            assert request(Path("users.sock"), "GET", target, [f"Accept-Encoding: {encoding}"])[0] == 200
    assert len(list(adapter.cache_files(cell_conf.cache))) == 2
    assert list(read_cache(cell_conf.cache, 32768)) == ["/encoding"]


def test_what_nginx_will_not_store_is_prefetched_once(cell_conf):
    agent = SimpleNamespace(tick=lambda tick: Decision(1, "", Amounts(["/private"], [1.0]), Amounts([], [])))
    steered = adapter.Adapter(agent, cell_conf, Path("prefetch.sock"))
    for now in range(5):
        steered.step(now, 1)
    assert sum(map(int, Path("origin.log").read_text().split())) == 32768


def test_a_capacity_that_the_keys_zone_cannot_index_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        adapter.main(tmp_path, tmp_path / "a", tmp_path / "b", capacity=10**11, slice_size=32768)
    assert "keys_zone of 382m" in capsys.readouterr().err
