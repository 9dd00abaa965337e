from contextlib import AsyncExitStack

import pytest

from sbs_cell.peers import protocol
from tests.sbs_cell.rig import FRONTS, Rig


@pytest.fixture
async def rig(tmp_path):
    async with AsyncExitStack() as stack:
        yield await Rig(stack, tmp_path).start()


@pytest.fixture
def origin(rig):
    return rig.origin


@pytest.fixture
def impatient(monkeypatch):
    """A silent cell is lost in a quarter of the usual time."""
    monkeypatch.setattr(protocol, "BEAT_SECONDS", protocol.BEAT_SECONDS / 4)


@pytest.fixture(params=FRONTS)
async def front(request, rig):
    node = await rig.front(request.param)
    yield node
    assert not any(each.counters["internal_errors"] for each in [node, *rig.cells.values()])
