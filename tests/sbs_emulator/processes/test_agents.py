"""Agents in processes of their own."""

import pytest

from sbs_emulator import Demand, Layout, Scenario, replay
from sbs_emulator.policies.controller.deciders import InTurn
from sbs_emulator.policies.controller.mfg import MeanField
from sbs_emulator.processes.agents import running_agents
from tests.support import offload_tables

PAIR = Layout(2, ((0,), (0, 1), (1, 0)))


@pytest.mark.parametrize("flags", [[], ["--keeps-misses"], ["--overwrites"]])
def test_agent_processes_score_the_same_as_controllers(flags):
    rules = {"keeps_misses": bool(flags), "overwrites": "--overwrites" in flags}
    scenario = Scenario(Demand(requests=4000).on(PAIR), PAIR, intervals=50, **rules)
    tables = offload_tables(*PAIR.coverage)
    with running_agents(tables, 2, flags) as clients:
        remote = replay(scenario, MeanField(scenario, InTurn(clients), tables.header.rate))
    assert remote == replay(scenario, MeanField.in_process(scenario, tables))
    assert remote.net_offload > 0.1
