from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from sbs_agent import Settings
from sbs_agent.fleet.file import Fleet, Site
from tests.support import embedded_agent

NAMES = ["north", "<b>east", "south"]


@pytest.fixture
def fleet(tmp_path, ipc_folder):
    """Three embedded agents that keep misses, their fleet file, and a way to stop each.

    They are on ipc, since another test's agent could take a stopped one's port and answer for it.
    """
    with ExitStack() as everything:
        stacks = {name: everything.enter_context(ExitStack()) for name in NAMES}
        agents = {
            name: stacks[name].enter_context(
                embedded_agent(
                    settings=Settings(keeps_misses=True),
                    state=tmp_path / str(n),
                    bind=f"ipc://{ipc_folder}/{n}",
                )
            )
            for n, name in enumerate(NAMES)
        }
        sites = [
            Site(name, f"http://cell-{n}.test", agents[name].endpoint, 0.0, (), 51 + n / 100, n % 2 / 100)
            for n, name in enumerate(NAMES)
        ]
        file = Fleet(tmp_path / "fleet.toml", tuple(sites))
        file.save()
        yield SimpleNamespace(
            file=file.path,
            agents=agents,
            stop=lambda name: stacks[name].close(),
            digests=lambda: [agent.tables.digest for agent in agents.values()],
        )
