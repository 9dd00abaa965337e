"""Prometheus metrics, read from the agent's status at each scrape."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from sbs_agent.errors import InputError
from sbs_agent.service.monitor import COUNTERS, Monitor

GAUGES = {
    "tracked": "Contents tracked",
    "announced": "Contents whose announcements are in force",
    "disk_used_bytes": "Bytes held, as last reported",
    "disk_capacity_bytes": "Capacity, as last reported",
    "stale": "1 once ticks, or the reports for the agent's own clock, have stopped",
    "tick_age": "Seconds since the last decision",
}
TRAFFIC = {
    "asked_bytes": "Bytes requested in range",
    "served_bytes": "Of those, bytes that the cells in range held",
    "prefetched_bytes": "Bytes prefetched",
    "prefetch_served_bytes": "Of those, bytes that were later requested",
    "prefetch_dropped_bytes": "Of those, bytes that left the disk unused",
}
TICK_BUCKETS = [0.00025 * 2**n for n in range(13)]


class _Collector(Collector):
    def __init__(self, collect: Callable[[], Iterable[Metric]]) -> None:
        self._collect = collect

    def collect(self) -> Iterable[Metric]:
        return self._collect()


def of_agent(monitor: Monitor, status: Callable[[], dict[str, Any]]) -> Callable[[], Iterable[Metric]]:
    """Start timing an agent's ticks, and return what collects its metrics."""
    ticks = Histogram("sbs_tick_seconds", "Time to decide", registry=None, buckets=TICK_BUCKETS)
    monitor.time_tick = ticks.observe
    return lambda: [*_of_status(status()), *ticks.collect()]


def _of_status(status: dict[str, Any]) -> Iterator[Metric]:
    for name, meaning in COUNTERS.items():
        yield CounterMetricFamily(f"sbs_{name}", meaning, status["counters"][name])
    for name, meaning in GAUGES.items():
        if status[name] is not None:
            yield GaugeMetricFamily(f"sbs_{name}", meaning, float(status[name]))
    for name, meaning in TRAFFIC.items():
        if name in status["traffic"]["in_all"]:
            yield CounterMetricFamily(f"sbs_{name}", meaning, status["traffic"]["in_all"][name])
    saving = GaugeMetricFamily("sbs_net_saving", "The share of the backhaul saved", labels=["span"])
    for span, traffic in status["traffic"].items():
        if "net_saving" in traffic:
            saving.add_metric([span], traffic["net_saving"])
    if saving.samples:
        yield saving
    yield InfoMetricFamily("sbs_tables", "The active tables", {"digest": status["tables"]})


@contextmanager
def serving(address: str, monitor: Monitor, *collects: Callable[[], Iterable[Metric]]) -> Iterator[None]:
    """Serve /metrics from a thread."""
    registry = CollectorRegistry()
    for collect in collects:
        registry.register(_Collector(collect))
    host, _, port = address.rpartition(":")
    try:
        server, _ = start_http_server(int(port), host.strip("[]"), registry)
    except OSError as error:
        raise InputError(f"cannot serve metrics on {address}: {error.strerror}") from None
    monitor.log.info("serving metrics", port=server.server_port)
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
