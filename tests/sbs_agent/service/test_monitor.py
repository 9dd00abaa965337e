"""Logs and metrics."""

import http.client
from contextlib import closing

from prometheus_client.parser import text_string_to_metric_families
from structlog.testing import capture_logs

from sbs_agent.service.monitor import COUNTERS
from tests.support import ROOT, counters, offload_tables, tick_fields, wired_agent


def test_metrics_follow_the_agent():
    new = offload_tables(0.5, 0.5)
    storage = {"capacity": 10, "ids": ["a"], "held": [0.5], "sizes": [8]}
    with capture_logs() as logs, wired_agent(metrics="0") as wire:
        wire.ask("tick", **tick_fields(1, storage=storage, requests={"ids": [1, 2, 3]}))
        wire.ask("swap", tables=new.data)
        wire.ask("expect", ids=["premiere", "update"], sizes=[1, 1])
        wire.ask("nonsense")
        with closing(http.client.HTTPConnection("127.0.0.1", logs[0]["port"])) as connection:
            connection.request("GET", "/metrics")
            page = connection.getresponse().read().decode()
    samples = {each.name: each for family in text_string_to_metric_families(page) for each in family.samples}
    expected = {
        "sbs_tick_seconds_count": 1,
        "sbs_requests_total": 3,
        "sbs_swaps_total": 1,
        "sbs_refused_total": 1,
        "sbs_dropped_replies_total": 0,
        "sbs_disk_used_bytes": 4,
        "sbs_announced": 2,
        "sbs_prefetch_served_bytes_total": 0,
        "sbs_prefetch_dropped_bytes_total": 0,
    }
    assert {name: samples[name].value for name in expected} == expected
    assert samples["sbs_tables_info"].labels == {"digest": new.digest}


def test_every_refusal_is_counted_but_few_are_logged():
    with capture_logs() as logs, wired_agent() as wire:
        for _ in range(200):
            wire.send("nonsense", reply=False)
        assert counters(wire)["refused"] == 200
    assert 1 <= sum(entry["event"] == "message refused" for entry in logs) < 50


def test_the_reference_lists_every_counter():
    page = (ROOT / "docs/reference/protocol.md").read_text()
    assert [name for name in COUNTERS if f"`{name}`" not in page] == []
