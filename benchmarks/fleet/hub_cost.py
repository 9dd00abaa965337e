"""The hub's CPU, memory and traffic for each agent. The agents share one other process."""

import asyncio
import multiprocessing
import statistics
import time
from contextlib import AsyncExitStack
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import psutil
import structlog

from sbs_agent import Agent, Options, Requests, Storage, Tick
from sbs_agent.fleet import page
from sbs_agent.fleet.agents import Agents, allow_many_files
from sbs_agent.fleet.file import Fleet, Site
from sbs_agent.fleet.hub import Hub
from sbs_cell.service import lone_tables

ROUNDS, REQUESTS = 5, 200


def measure(count: int) -> dict[str, float]:
    ours, theirs = multiprocessing.Pipe()
    host = multiprocessing.get_context("spawn").Process(target=_host, args=(count, theirs), daemon=True)
    host.start()
    sites = [
        Site(str(n), f"http://cell-{n}.test", agent, 0.0, (), n // 32 / 1000, n % 32 / 1000)
        for n, agent in enumerate(ours.recv())
    ]
    fleet, memory = Fleet(Path(), tuple(sites)), psutil.Process().memory_info().rss
    cpu, sent = [], []
    with Agents(fleet.endpoints, timeout=30) as agents:
        hub = Hub(agents)
        for _ in range(ROUNDS):
            ours.send(None)
            ours.recv()
            started, bytes_before = time.process_time(), _loopback_bytes()
            hub.run_round()
            page.render(hub, fleet, 1.0, "")
            cpu.append(time.process_time() - started)
            sent.append(_loopback_bytes() - bytes_before)
        updated = sum(
            isinstance(r.status, dict) and r.status["counters"]["fleet_updates"] == ROUNDS - 1
            for r in hub.records.values()
        )
        memory = psutil.Process().memory_info().rss - memory
    host.kill()
    per_agent = {
        "CPU ms a round": 1e3 * statistics.median(cpu),
        "kB a round": statistics.median(sent) / 1e3,
        "kB of memory": memory / 1e3,
    }
    return {
        "agents given every update": updated,
        **{name: round(value / count, 2) for name, value in per_agent.items()},
    }


def _loopback_bytes() -> int:
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def _host(count: int, pipe: Connection) -> None:
    async def serve() -> None:
        async with AsyncExitStack() as stack:
            agents = [
                await stack.enter_async_context(Agent(tables, options=Options(bind="tcp://127.0.0.1:*")))
                for _ in range(count)
            ]
            pipe.send([agent.endpoint for agent in agents])
            for seq in range(ROUNDS + 1):
                await asyncio.to_thread(pipe.recv)
                for agent in agents:
                    ids = [f"{content:024x}" for content in rng.zipf(1.2, REQUESTS) % 100_000]
                    agent.tick(
                        Tick(
                            seq=seq,
                            time=seq,
                            dt=1,
                            storage=Storage(50),
                            requests=Requests(ids, missed=[1] * REQUESTS),
                        )
                    )
                pipe.send(None)

    allow_many_files()
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    tables, rng = lone_tables(), np.random.default_rng(0)
    asyncio.run(serve())
