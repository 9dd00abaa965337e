from contextlib import AsyncExitStack

import pytest

from tests.sbs_cell.rig import Rig


@pytest.fixture
async def rig(tmp_path):
    async with AsyncExitStack() as stack:
        yield await Rig(stack, tmp_path).start()


@pytest.fixture
def origin(rig):
    return rig.origin


@pytest.fixture(params=["lone cell", "gateway", "cell with neighbours"])
async def front(request, rig):
    """Each of the three things that a player may talk to."""
    if request.param == "lone cell":
        node = await rig.cell()
        cells = [node]
    else:
        fleet, gateway = await rig.fleet()
        node, cells = gateway if request.param == "gateway" else fleet["a"], list(fleet.values())
    yield node
    assert not any(each.counters["internal_errors"] for each in [node, *cells])
