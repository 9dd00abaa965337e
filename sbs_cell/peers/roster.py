"""The cells that a process knows by name. It follows the fleet file when that is read again."""

from yarl import URL

from sbs_agent.fleet.file import Fleet
from sbs_cell.peers.client import PeerClient
from sbs_cell.peers.connections import PeerConnections


class Roster:
    """`clients` has every cell of the fleet but the one called `own`, which runs in this process."""

    def __init__(self, connections: PeerConnections, own: str | None = None) -> None:
        self.connections = connections
        self.clients: dict[str, PeerClient] = {}
        self._own = own

    def follow(self, fleet: Fleet, token: str) -> None:
        """Take on a fleet's cells. One whose address is unchanged keeps its connections."""
        self.connections.token = token
        before = self.clients
        self.clients = {}
        for site in fleet.sites:
            if site.name in before and before[site.name].url == URL(site.url):
                self.clients[site.name] = before.pop(site.name)
                self.clients[site.name].offset = site.offset
            elif site.name != self._own:
                self.clients[site.name] = PeerClient(site, self.connections)
        for client in before.values():
            client.retire()

    def warm(self, names: list[str]) -> None:
        """Connect to these cells in the background, so that the first user need not wait for that."""
        for name in names:
            self.connections.in_background(self.clients[name].answers())
