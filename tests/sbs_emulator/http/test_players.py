"""The players that judge real cells must notice a wrong byte, and count what the origin sent."""

import pytest

from sbs_emulator import Demand, Layout, Scenario
from sbs_emulator.http.origin import EmulatedOrigin, Item
from sbs_emulator.http.players import play


@pytest.mark.parametrize(("version", "wrong"), [(0, 0), (1, 50)])
async def test_players_check_every_response_against_the_first_version(version, wrong):
    async def before_request(row):
        pass

    origin = EmulatedOrigin(Item(1000, version))
    scenario = Scenario(Demand(requests=50).on(Layout()), Layout())
    async with origin.serving() as url:
        played = await play(scenario, origin, lambda cells: (url, {}), 0.0, before_request)
    assert (played.requests, played.wrong, played.received, origin.sent) == (50, wrong, 40_000, 50_000)
