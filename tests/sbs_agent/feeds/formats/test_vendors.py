"""Made-up logs in the shapes that servers and CDNs write. `cases.json` has the right reading of each."""

import json

import pytest

from sbs_agent.feeds import Columns
from sbs_agent.feeds.formats.vendors import VENDORS
from sbs_agent.feeds.logs import Logs
from tests.support import ROOT

SAMPLES = ROOT / "tests/samples/logs"
CASES = json.loads((SAMPLES / "cases.json").read_text())


def columns_of(case):
    flags = case.get("flags", [])
    return Columns(
        **{flag[2:].removesuffix("-column"): at for flag, at in zip(flags[::2], flags[1::2], strict=True)}
    )


@pytest.mark.parametrize("name", CASES)
def test_each_sample_reads_right(name):
    case = CASES[name]
    logs = Logs([SAMPLES / name], columns_of(case))
    records = list(logs)
    found = {
        "requests": len(records),
        "contents": len({record.content for record in records}),
        "clients": len({record.client for record in records}),
        "bytes": sum(record.sent for record in records),
    }
    assert found == found | {key: case[key] for key in found.keys() & case.keys()}
    assert logs.warnings() == []
    if "lru_at_most" in case:  # No two requests ask for the same bytes.
        assert len({(record.content, record.start) for record in records}) == len(records)


@pytest.fixture
def read(tmp_path):
    def records(*entries):
        path = tmp_path / "log"
        path.write_text("\n".join(each if isinstance(each, str) else json.dumps(each) for each in entries))
        records.logs = Logs([path])
        return list(records.logs)

    return records


@pytest.mark.parametrize(
    "fields",
    [
        {"response_range": "bytes: 900-999/1000", "response_size": 400, "return_code": 206},
        {"request_range": "bytes=-100", "file_size": 1000, "rsp_size": 400, "http_code": 206},
        {"range": "900-999", "bytes": 400, "statusCode": 206},
        {"sc-range-start": 900, "sc-content-len": 100, "sc-bytes": 400, "sc-status": 206},
        {
            "resp_headers": {"Content-Range": ["bytes 900-999/1000"]},
            "bytes_read": 0,
            "size": 100,
            "status": 206,
        },
        {
            "downstream_Content-Range": "bytes 900-999/1000",
            "DownstreamContentSize": 100,
            "DownstreamStatus": 206,
        },
        {"content_range": "bytes 900-999/1000", "bytes": 100},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_a_part_is_known_however_it_is_named(read, fields):
    [record] = read({"url": "/a", **fields})
    assert (record.partial, record.start, record.sent) == (True, 900, 100)


@pytest.mark.parametrize(
    ("key", "client", "inner"),
    [
        ("fastly_is_edge", True, False),
        ("is_shield", False, True),
        ("ClientRequestSource", "eyeball", "edgeWorkerFetch"),
    ],
)
def test_a_request_that_is_logged_again_inside_the_cdn_counts_once(read, key, client, inner):
    assert [each.content for each in read({"url": "/a", key: client}, {"url": "/b", key: inner})] == ["/a"]


def test_a_request_time_is_a_moment_only_if_it_looks_like_one(read):
    assert read({"url": "/a", "request_time": "0.004"})[0].time is None
    assert read({"url": "/a", "request_time": "1706693400000"})[0].time == 1706693400


def test_an_envelope_that_was_cut_short_costs_only_its_last_entry(read):
    whole = json.dumps({"records": [{"url": "/a"}, {"url": "/b"}]})
    assert [each.content for each in read(whole[:-6], whole, whole[:-6])] == ["/a", "/a", "/b", "/a"]
    assert "line 1: not a JSON object; line 3: not a JSON object" in read.logs.warnings()[0]


@pytest.mark.parametrize(
    ("lines", "sign"),
    [
        ([{"url": "/a", "url_params": "b=1"}], "the query may be in 'url_params'"),
        (["date,url", "2024-01-31,/a"], "whole days"),
        (
            [f'h - - [31/Jan/2024:09:30:00 +0000] "GET / HTTP/1.1" 200 1 "-" "-" "{n}.org"' for n in "ab"],
            "hosts",
        ),
    ],
)
def test_what_may_have_been_overlooked_is_named(read, lines, sign):
    read(*lines)
    [warning] = read.logs.warnings()
    assert sign in warning


def test_a_missing_status_is_said_to_be_assumed(read):
    read({"url": "/a"})
    assert "no status" in read.logs.assumptions()[0]
    read({"url": "/a", "status": 200})
    assert read.logs.assumptions() == []


def test_every_vendor_names_its_source():
    assert all(
        each.source.startswith(("https://", "No vendor's")) and (each.fields or each.line) for each in VENDORS
    )
