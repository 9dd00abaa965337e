"""What a line moved, what its content is called, and several logs as one."""

import bz2
import gzip
import json
import lzma

import pytest

from sbs_agent import Controller, Storage, Tick
from sbs_agent.errors import InputError
from sbs_agent.feeds import Skipped, Trace, batches
from sbs_agent.feeds.formats.delimited import Delimited
from sbs_agent.feeds.logs import Logs
from tests.support import offload_tables

T, ISO, STAMP = 1706693400, "2024-01-31T09:30:00Z", "31/Jan/2024:09:30:00"


def line(target="/a", status=200, sent=70, second=0, before="", after=""):
    when = f"31/Jan/2024:09:30:{second:02} +0000"
    return f'{before}10.0.0.1 - - [{when}] "GET {target} HTTP/1.1" {status} {sent}{after}\n'


@pytest.fixture
def logs(tmp_path):
    def make(*contents, **options):
        paths = [tmp_path / f"{number}.log" for number in range(len(contents))]
        for path, data in zip(paths, contents, strict=True):
            path.write_bytes(data.encode() if isinstance(data, str) else data)
        return Logs(paths, **options)

    return make


SAME_REQUEST = {
    "classic ELB": f'{ISO} lb 10.0.0.1:2817 10.1.0.1:80 0.1 0.1 0.1 200 200 0 70 "GET /a?b HTTP/1.1" "x" - -',
    "S3": f'0f bucket [{STAMP} +0000] 10.0.0.1 - 3E REST.GET.OBJECT a "GET /a?b HTTP/1.1" 200 - 70 70 7',
    "Envoy": f'[{ISO}] "GET /a?b HTTP/2" 200 - 0 70 2 1 "10.0.0.1" "x" "id" "h" "10.1.0.1:80"',
    "HAProxy": f"10.0.0.1:33 [{STAMP}.000] fe be/s 0/0/1/2/3 200 70 - - ---- 1/1/0/0/0 0/0 "
    '{h} "GET /a?b HTTP/1.1"',
    "Bunny": f"HIT|200|{T}000|70|1|10.0.0.1|-|/a?b|WA|x|id|US",
    "CloudFront": "#Version: 1.0\n#Fields: date time sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status "
    "cs-uri-query sc-content-len\n2024-01-31\t09:30:00\t412\t10.0.0.1\tGET\th\t/a\t200\tb\t70",
    "syslog": line("/a?b", before="Jan 31 09:30:00 web1 nginx: "),
    "Kubernetes": line("/a?b", before=f"{ISO} stdout F "),
    "Compose": line("/a?b", before="web-1  | "),
    "journald": json.dumps({"MESSAGE": line("/a?b"), "id": 1, "path": "/var/log"}),
    "JSON in JSON": json.dumps({"log": json.dumps({"ts": T, "uri": "/a?b", "ip": "10.0.0.1", "bytes": 70})}),
    "Akamai": json.dumps(
        {"reqTimeSec": str(T), "cliIP": "10.0.0.1", "reqPath": "/a", "queryStr": "b", "objSize": "70"}
    ),
    "Elastic": json.dumps(
        {
            "@timestamp": ISO,
            "source": {"ip": "10.0.0.1"},
            "url": {"path": "/a", "query": "b"},
            "http": {"request": {"body": {"bytes": 9}}, "response": {"body": {"bytes": 70}}},
        }
    ),
    "Azure": json.dumps(
        {"time": ISO, "properties": {"requestUri": "/a?b", "clientIp": "10.0.0.1", "responseBytes": "70"}}
    ),
    "Fluentd": json.dumps(
        {"time": T, "host": "10.0.0.1", "user": "-", "path": "/a?b", "code": 200, "size": 70}
    ),
    "an event's id": json.dumps({"id": "e1", "time": T, "ip": "10.0.0.1", "what": "/a?b", "bytes": 70}),
}


@pytest.mark.parametrize("kind", SAME_REQUEST)
def test_the_logs_of_other_servers(logs, kind):
    assert [record[:5] for record in logs(SAME_REQUEST[kind])] == [(T, "/a?b", "10.0.0.1", 70, 70)]


def test_a_status_and_a_method_are_known_by_their_values(logs):
    read = logs("url,op,edge_result\n/a,GET,200\n/b,POST,200\n/c,GET,404\n")
    assert [record.content for record in read] == ["/a"]


def test_an_unused_field_is_named_and_an_event_id_is_no_content(logs):
    read = logs("url,octets_out,viewer_hash,cache_status\n/a,1,x,HIT\n")
    list(read)
    assert [warning.split("'")[1] for warning in read.warnings()] == [
        "cache_status",
        "octets_out",
        "viewer_hash",
    ]
    with pytest.raises(InputError, match="usual name for the content"):
        list(logs("id,status,thing\n1,200,a\n2,200,a\n"))


def test_what_each_reply_moved(logs):
    text = line(status=304, sent=300) + line(sent="-") + line(status=206, after=' "bytes 10-59/900"')
    assert [record[3:7] for record in logs(text)] == [
        (None, 0, False, None),
        (None, 0, False, None),
        (900, 50, True, 10),
    ]


def test_hosts_are_told_apart_and_one_host_leaves_no_mark(logs):
    assert [r.content for r in logs(line(before="a.org:443 ") + line(before="A.org:80 "))] == ["/a", "/a"]
    assert [r.content for r in logs(line(before="a.org ") + line(before="b.org "))] == [
        "//a.org/a",
        "//b.org/a",
    ]
    assert [r.content for r in logs(line(before="a.org "), line(before="b.org "))] == ["/a", "//b.org/a"]


def test_tokens_are_warned_of_and_can_be_ignored(logs):
    text = "".join(line(f"/a?v={number % 2}&token={number}") for number in range(10))
    for ignored, names in ((False, 10), (["token"], 2), (True, 1)):
        read = logs(text, ignore_query=ignored)
        assert len({record.content for record in read}) == names
        assert any("--ignore-parameter 'token'" in warning for warning in read.warnings()) == (not ignored)


@pytest.mark.parametrize(
    ("data", "sign"),
    [
        ("".join(line("/watch", sent=size) for size in range(1, 9)), "missing query"),
        (line("/видео").encode("cp1251"), "Windows-1252"),
    ],
)
def test_other_doubts_are_warned_of(logs, data, sign):
    read = logs(data)
    list(read)
    assert [sign in warning for warning in read.warnings()] == [True]


def test_rotated_and_packed_logs_are_merged_by_time(logs):
    def seconds(*each):
        return "".join(line(second=second) for second in each).encode()

    packed = gzip.compress(seconds(1, 5)), bz2.compress(seconds(0, 3)), lzma.compress(seconds(2, 4))
    read = logs(seconds(6, 7), b"", *packed, cell_per_file=True)
    for _ in range(2):
        assert [(record.time - T, record.cell) for record in read] == list(enumerate("32434200"))
    assert "1.log holds no requests" in read.warnings()[0]
    with pytest.raises(InputError, match="has no times"):
        list(logs(seconds(1), "url\n/a\n"))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_a_bomb_is_refused_before_its_lines_are_parsed(logs, monkeypatch, pack):
    monkeypatch.setattr(Delimited, "parse_clean", None)
    with pytest.raises(InputError, match="over 500 times"):
        list(logs(pack(b"content\n" + b"a" * 2**24 + b"a\n" * 2**20)))


def test_the_hole_that_copytruncate_leaves_is_passed_over(logs):
    assert len(list(logs(bytes(2**21) + line().encode() * 3))) == 3


def test_a_feed_never_shrinks_a_content_for_a_short_reply(tmp_path):
    path, skipped = tmp_path / "log", Skipped()
    path.write_text(
        line(sent=900) + line(sent=5) + line(status=304) + line("/b", 206, 40) + line("/b", 206, 9)
    )
    assert [batch.sizes for batch in batches(path, skipped=skipped)] == [[900, 900, 900, 40, 40]]
    assert "only in ranges" in skipped.warnings[0]
    path.write_text("content,size\na,900\na,5\n")
    assert [batch.sizes for batch in batches(path)] == [[900, 5]]


@pytest.mark.parametrize(
    ("later", "size"), [(line(sent=5), 900), (line(status=206, sent=5), 900), ("content,size\n/a,5\n", 5)]
)
def test_a_restarted_feed_shrinks_a_content_only_if_the_log_states_its_size(tmp_path, later, size):
    controller = Controller(offload_tables())
    for text in (line(sent=900), later):
        (tmp_path / "log").write_text(text)
        for batch in batches(tmp_path / "log"):
            controller.observe(batch)
    controller.tick(Tick(seq=1, time=0, dt=1, storage=Storage(1e6)))
    assert controller.share().sizes == [size]


def test_a_status_that_is_not_plain_is_read_or_reported_and_never_taken_for_200(tmp_path):
    statuses = ["200", "200", "200", "200", "2.06E+02", "4.04E+02", "0", "lost"]
    rows = "".join(f"/{row},{status},10\n" for row, status in enumerate(statuses))
    (tmp_path / "a.csv").write_text("url,status,bytes\n" + rows)
    trace = Trace(tmp_path / "a.csv")
    assert [request.size for request in trace] == [10, 10, 10, 10, None]
    assert (trace.skipped.ignored, trace.skipped.count) == (2, 1)
