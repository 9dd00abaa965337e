"""Access logs and traces: one streaming reader for `sbs-emulate replay` and `sbs-agent feed`."""

from sbs_agent.feeds.batching import batches
from sbs_agent.feeds.records import Columns, Request, Skipped
from sbs_agent.feeds.trace import Trace

__all__ = ["Columns", "Request", "Skipped", "Trace", "batches"]
