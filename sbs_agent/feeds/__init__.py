"""Reads access logs and traces as a stream of requests, for `feed`, `fit` and the emulator.

It may import `control` for the `Requests` message, but nothing that opens a socket.
"""

from sbs_agent.feeds.batching import batches
from sbs_agent.feeds.records import Columns, Request, Skipped
from sbs_agent.feeds.trace import Trace

__all__ = ["Columns", "Request", "Skipped", "Trace", "batches"]
