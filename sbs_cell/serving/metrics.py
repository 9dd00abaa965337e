"""The Prometheus metrics of a cell's or a gateway's own work. A cell's agent adds those of its decisions."""

from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

from sbs_agent.service.monitor import Monitor
from sbs_cell.memory import Memory
from sbs_cell.serving.handler import Handler
from sbs_cell.vitals import BOUNDS, Vitals

COUNTERS = {
    "requests": "Users' requests answered",
    "sent_bytes": "Bytes of bodies sent to users",
    "cut_replies": "Responses that failed after they had begun",
    "lost_cells": "Times that a cell stopped answering",
    "origin_requests": "Requests sent to an origin",
    "origin_bytes": "Bytes of bodies received from an origin",
    "range_surprises": "Ranges that an origin did not send as they were asked for",
    "cut_offs": "Times that an origin stopped answering",
    "disk_errors": "Reads and writes of the store that failed",
    "refused_reloads": "Files that were refused at SIGHUP",
}


def collect(vitals: Vitals, monitor: Monitor, memory: Memory, handler: Handler) -> Iterator[Metric]:
    for name, meaning in COUNTERS.items():
        yield CounterMetricFamily(f"sbs_http_{name}", meaning, monitor.counters.get(name, 0))
    errors = CounterMetricFamily("sbs_http_errors", "Requests that failed", labels=["cause"])
    for cause, count in dict(vitals.errors).items():
        errors.add_metric([cause], count)
    yield errors
    waits = HistogramMetricFamily("sbs_http_first_byte_seconds", "Time to the first byte", labels=["outcome"])
    for outcome, counts in vitals.buckets.items():
        buckets = list(zip(map(floatToGoString, BOUNDS), accumulate(counts), strict=True))
        waits.add_metric([outcome], buckets, vitals.seconds[outcome])
    yield waits
    yield GaugeMetricFamily("sbs_http_in_flight_bytes", "Memory that responses in progress hold", memory.used)
    reachable = sum(cell.reachable for cell in handler.cells)
    yield GaugeMetricFamily("sbs_http_reachable_cells", "Cells in range that are thought to be up", reachable)
