"""Write a caching policy, and score it on three spots under two cells."""

from collections.abc import Sequence

from sbs_emulator import Demand, Layout, Policy, Scenario, replay


class FirstCome(Policy):
    """Each cell keeps what it is asked for until it is full."""

    def __init__(self, scenario: Scenario) -> None:
        self.stored: list[set[int | str]] = [set() for _ in range(scenario.layout.cells)]
        self.free = [scenario.capacity] * scenario.layout.cells

    def held(self, content: int | str, cells: tuple[int, ...]) -> Sequence[float]:
        return [float(content in self.stored[cell]) for cell in cells]

    def on_request(self, content: int | str, size: float, cells: tuple[int, ...], served: float) -> None:
        if not served and size <= self.free[cells[0]]:
            self.stored[cells[0]].add(content)
            self.free[cells[0]] -= size


layout = Layout(2, ((0,), (0, 1), (1, 0)))  # Or load_layout("sites.csv", radius=150).
scenario = Scenario(Demand().on(layout), layout)  # Or sbs_agent.feeds.Trace("access.log").
print(f"Net offload: {replay(scenario, FirstCome(scenario)).net_offload:.1%}")
