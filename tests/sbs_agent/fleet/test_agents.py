from sbs_agent.fleet.agents import Agents
from sbs_agent.wire.messages import Status
from tests.support import PATIENCE, offload_tables, running_agent


def test_nobody_waits_for_an_agent_that_has_died(tmp_path):
    offload_tables().save(tmp_path / "tables.npz")
    with (
        running_agent(tmp_path / "tables.npz") as (agent, _),
        Agents({"a": agent.endpoint}, PATIENCE, watches=True) as agents,
    ):
        assert "tables" in agents.ask_all(Status())["a"]
        agent.kill()
        agent.wait()
        assert "closed the connection" in str(agents.ask_all(Status())["a"])
