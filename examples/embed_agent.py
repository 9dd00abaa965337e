"""An agent inside an asyncio program, with a cell that talks to it from another thread."""

import asyncio

import precompute
from sbs_agent import Agent, Client, Decision, Options, Requests, Storage, Tick


def cell(endpoint: str) -> Decision:
    with Client(endpoint) as client:
        client.observe(Requests(["news", "film", "rare"], counts=[90, 30, 1], sizes=[2e6, 8e6, 1e6]))
        return client.tick(Tick(seq=1, time=0, dt=1, storage=Storage(capacity=5e6)))


async def main() -> None:
    tables = precompute.solve(precompute.parse_config({"coverage": [0.2, 0.5, 0.3]}))
    async with Agent(tables, options=Options(bind="tcp://127.0.0.1:*")) as agent:
        decision = await asyncio.to_thread(cell, agent.endpoint)
    for name, fraction in zip(decision.prefetch.ids, decision.prefetch.fractions, strict=True):
        print(f"prefetch {fraction:.0%} of {name}")


asyncio.run(main())
