"""Real agents and bare sockets for tests."""

import asyncio
import json
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import msgpack
import pytest
import zmq

import precompute
from sbs_agent import Agent, Options

ROOT = Path(__file__).parent.parent
PATIENCE = 30  # Seconds. Only a failing test waits this long.


@cache
def offload_tables(*coverage):
    return precompute.solve(precompute.parse_config({"coverage": coverage or [1.0]}))


@cache
def closed_form_tables():
    """Static x and a linear terminal cost, so that v_Q = 2 - 0.1 (1 - t) wherever no bound is reached."""
    keys = {
        "rate": 4.7,
        "neighbours": 0,
        "reversion": 0,
        "volatility": 0,
        "terminal_power": 1,
        "terminal_weight": 2,
        "backhaul": 0.5,
        "content": [{"id": "a"}, {"id": 7, "size": 0.8}],
    }
    return precompute.solve(precompute.parse_config(keys))


def command(name, *arguments, **options):
    """Run one of the installed commands to its end."""
    line = [Path(sys.executable).with_name(name), *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=10 * PATIENCE, **options)


def lacking(reason):
    """A system package is missing. With SBS_REQUIRE_SYSTEMS set, as in CI, that is a failure."""
    if "SBS_REQUIRE_SYSTEMS" in os.environ:
        pytest.fail(reason)
    pytest.skip(reason)


def eventually(condition):
    """Poll for what has no event to wait on, and return it."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return result


class Wire:
    """A client that knows nothing but the protocol."""

    def __init__(self, endpoint, kind=zmq.DEALER, **options):
        self.socket = zmq.Context.instance().socket(kind)
        for name, value in {"linger": 0, "rcvtimeo": 1000 * PATIENCE, **options}.items():
            setattr(self.socket, name, value)
        self.socket.connect(endpoint)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, kind, **fields):
        self.socket.send(msgpack.packb({"v": 1, "type": kind, **fields}))

    def receive(self):
        return msgpack.unpackb(self.socket.recv())

    def ask(self, kind, **fields):
        self.send(kind, **fields)
        return self.receive()


class AgentProcess(subprocess.Popen):
    def wait_for_log(self, event):
        """The next log line with this event."""
        for line in self.stderr:
            if (entry := json.loads(line))["event"] == event:
                return entry
        raise AssertionError(f"the agent ended without logging {event!r}")


@contextmanager
def agent_process(tables_path, *flags):
    """Yield `sbs-agent run`, on a free loopback port unless the flags bind it. It may still be starting."""
    line = [sys.executable, "-m", "sbs_agent", "run", "--tables", tables_path, "--log-format", "json"]
    line += ["--bind", "tcp://127.0.0.1:*", *flags]
    with AgentProcess(list(map(str, line)), stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def running_agent(tables_path, *flags):
    """Yield a started agent, which has an `endpoint`, and a `Wire` to it."""
    with agent_process(tables_path, *flags) as process:
        process.endpoint = process.wait_for_log("agent started")["endpoint"]
        with Wire(process.endpoint) as wire:
            yield process, wire


@contextmanager
def embedded_agent(tables=None, settings=None, **options):
    """Yield an `Agent` that runs on a thread of its own, so that blocking sockets can talk to it."""
    agent = Agent(tables or offload_tables(), settings, Options(**{"bind": "tcp://127.0.0.1:*", **options}))
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(agent.__aenter__(), loop).result(PATIENCE)
        try:
            yield agent
        finally:
            asyncio.run_coroutine_threadsafe(agent.__aexit__(), loop).result(PATIENCE)
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextmanager
def wired_agent(tables=None, settings=None, **options):
    """Yield a `Wire` to an embedded agent."""
    with embedded_agent(tables, settings, **options) as agent, Wire(agent.endpoint) as wire:
        yield wire


def tick_fields(seq, **fields):
    """A tick of an empty cell."""
    storage = {"capacity": 10, "ids": [], "held": []}
    return {"seq": seq, "time": seq, "dt": 1, "storage": storage, **fields}


def counters(wire):
    return wire.ask("status")["counters"]


@contextmanager
def publisher(endpoint, **options):
    """Yield a bound socket whose `recv` returns once somebody has subscribed."""
    with zmq.Context.instance().socket(zmq.XPUB) as socket:
        for name, value in {"linger": 0, "rcvtimeo": 1000 * PATIENCE, **options}.items():
            setattr(socket, name, value)
        socket.bind(endpoint)
        yield socket


def packed(kind, **fields):
    return msgpack.packb({"v": 1, "type": kind, **fields})
