"""Origins, cells and gateways in the test's own event loop, on real loopback sockets."""

import asyncio
import inspect
import subprocess
import time
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass

import aiohttp
from aiohttp import web
from multidict import CIMultiDict
from yarl import URL

from precompute.plan import free_ports
from sbs_agent import Options
from sbs_agent.fleet.file import Fleet, Site
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_cell.service import CellConfig, Listener, running_cell, running_gateway
from sbs_cell.storage.files import StripeFile
from sbs_cell.upstream.origins_file import OriginOptions
from sbs_emulator.http.origin import EmulatedOrigin, Item, bytes_of
from tests.support import PATIENCE

BIG = 2 * CHUNK_BYTES + 12_345
PLAIN_ORIGINS = [
    {"ranged": False},
    {"validated": False},
    {"sized": False},
    {"sized": False, "validated": False},
]

FRONTS = ["lone cell", "gateway", "cell with neighbours"]
NEVER = 86_400  # An interval in which no test sees a decision that it did not ask for.


class WatchedOrigin(EmulatedOrigin):
    """Notes each request. `script` overrides paths, and bodies stop at `pause_at` bytes until `resume`."""

    def __init__(self):
        super().__init__()
        self.seen, self.script = [], {}
        self.pause_at, self.paused, self.resume = None, asyncio.Event(), asyncio.Event()

    def add(self, path, size, control="max-age=86400", fields=(), **options):
        """Return the object's bytes."""
        item = self.items[path] = Item(size, fields={"Cache-Control": control, **dict(fields)}, **options)
        return bytes_of(path, item.version, 0, size)

    def reply(self, path, status=200, body=b"scripted", **fields):
        head = {name.replace("_", "-"): value for name, value in fields.items()}

        async def handle(request):
            return web.Response(status=status, body=body + await request.read(), headers=head)

        self.script[path] = handle

    async def handle(self, request):
        self.seen.append(request)
        return await self.script.get(request.raw_path, super().handle)(request)

    async def write(self, response, piece):
        if self.pause_at is not None and self.sent >= self.pause_at:
            self.paused.set()
            await self.resume.wait()
        await super().write(response, piece)


@dataclass
class Got:
    status: int
    headers: CIMultiDict
    body: bytes

    @property
    def hit(self):
        return "; hit" in self.headers.get("Cache-Status", "")


class Node:
    """A running cell or gateway."""

    def __init__(self, rig, make, store=None):
        self._rig, self._make, self.store = rig, make, store

    async def start(self):
        self._stack = AsyncExitStack()
        self.running = await self._stack.enter_async_context(self._make())
        self._rig.stack.push_async_callback(self._stack.aclose)
        self.url, self.counters = self.running.url, self.running.monitor.counters
        return self

    async def stop(self):
        await self._stack.aclose()

    async def restart(self):
        await self.stop()
        await self.start()

    def open(self, path, method="GET", data=None, **fields):
        head = {name.replace("_", "-"): value for name, value in fields.items()}
        url = URL(self.url + path, encoded=True)
        return self._rig.session.request(method, url, headers=head, data=data, allow_redirects=False)

    async def get(self, path, method="GET", data=None, **fields):
        async with self.open(path, method, data, **fields) as response:
            return Got(response.status, CIMultiDict(response.headers), await response.read())

    async def raw(self, data):
        """All that comes back for these bytes, until the server closes."""
        reader, writer = await asyncio.open_connection("127.0.0.1", URL(self.url).port)
        writer.write(data)
        try:
            return await asyncio.wait_for(reader.read(), PATIENCE)
        finally:
            writer.close()

    def stripe_files(self):
        return [file for file in self.store.glob("objects-v1/*/*") if file.suffix != ".entry"]

    def stored_bytes(self):
        files = (StripeFile.named(file.name) for file in self.stripe_files())
        return sum(file.cut.bytes_in(file.stripes) for file in files)

    async def decide(self):
        await self.running.agent_loop.decide(1.0)


class Rig:
    def __init__(self, stack, folder):
        self.stack, self.folder, self.origin = stack, folder, WatchedOrigin()
        self.ports = free_ports()

    async def start(self):
        self.origin_stack = await self.stack.enter_async_context(AsyncExitStack())
        self.origin_url = await self.origin_stack.enter_async_context(self.origin.serving(next(self.ports)))
        self.session = await self.stack.enter_async_context(
            aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(force_close=True),
                timeout=aiohttp.ClientTimeout(PATIENCE),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
                skip_auto_headers=["Accept-Encoding"],
            )
        )
        return self

    async def cell(self, capacity=10**8, origin=None, name="lone", **options):
        store = self.folder / name
        config = CellConfig(
            origins=origin if isinstance(origin, OriginOptions) else OriginOptions(origin or self.origin_url),
            store=store,
            capacity=capacity,
            agent=Options(bind="tcp://127.0.0.1:*", state=store / "agent"),
            **{"interval": NEVER, **options},
        )
        return await Node(self, lambda: running_cell(config), store).start()

    async def fleet(self, names="abc", capacity=10**8, faulty=False, drain_seconds=1, **options):
        """Evenly spread cells that are all neighbours, and a gateway that trusts SBS-Cells.

        With `faulty`, each cell is reached through a `Wire` that can be made to fail.
        """
        sites = [
            Site(
                name,
                f"http://127.0.0.1:{next(self.ports)}",
                "ipc://unused",
                n / len(names),
                (*names.replace(name, ""),),
            )
            for n, name in enumerate(names)
        ]
        self.plan = Fleet(self.folder / "fleet.toml", tuple(sites))
        self.plan.save()
        self.cells = cells = {}
        for site in sites:
            listener = Listener(
                port=next(self.ports) if faulty else URL(site.url).port, drain_seconds=drain_seconds
            )
            cell = await self.cell(
                capacity, name=site.name, fleet=self.plan, site=site, listener=listener, **options
            )
            if faulty:
                cell.wire = await Wire(URL(cell.url).port).start(URL(site.url).port, self.stack)
            cells[site.name] = cell
        return cells, await self.gateway()

    async def until_stored(self, size):
        """Wait until the fleet's handovers are over, and its disks hold so many bytes."""
        await until(lambda: sum(cell.stored_bytes() for cell in self.cells.values()) == size)
        await until(lambda: not any(task.get_coro().__name__ == "_hand_over" for task in asyncio.all_tasks()))

    async def front(self, kind, **options):
        """Start one of the three things that a player may talk to."""
        if kind == "lone cell":
            self.cells = {"lone": await self.cell(**options)}
            return self.cells["lone"]
        cells, gateway = await self.fleet(**options)
        return gateway if kind == "gateway" else cells["a"]

    async def gateway(self, names=None, trust_header=True, **listening):
        return await Node(
            self, lambda: running_gateway(self.plan, names, trust_header, Listener(**listening))
        ).start()


class Wire:
    """A TCP relay. Once `after` more bytes have come from the cell, it breaks, hangs or trickles.

    If it refuses, it breaks at any byte in either direction.
    """

    def __init__(self, port):
        self._port, self.fault, self.after, self.met = port, None, 0, False
        self.connections, self._tasks = 0, set()

    async def start(self, port, stack):
        server = await asyncio.start_server(self._relay, "127.0.0.1", port)
        stack.callback(lambda: [server.close(), *(task.cancel() for task in self._tasks)])
        return self

    async def _relay(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.connections += 1
        with suppress(OSError, asyncio.CancelledError):
            cell_reader, cell_writer = await asyncio.open_connection("127.0.0.1", self._port)
            pumps = [self._pump(reader, cell_writer, False), self._pump(cell_reader, writer, True)]
            await asyncio.gather(*pumps, return_exceptions=True)
        writer.close()

    async def _pump(self, reader, writer, from_cell):
        try:
            while data := await reader.read(1024 if self.fault else 2**16):
                if self.fault == "refuses":
                    return
                self.after -= len(data) * from_cell
                if from_cell and self.fault and self.after < 0:
                    self.met = True
                    if self.fault == "breaks":
                        return
                    await asyncio.sleep({"hangs": NEVER, "trickles": 0.02}[self.fault])
                writer.write(data)
                await writer.drain()
        finally:
            writer.transport.abort()


async def until(condition):
    """Poll for what has no event to wait on, and return it."""
    deadline = time.monotonic() + PATIENCE
    while not (result := await condition() if inspect.iscoroutinefunction(condition) else condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.005)
    return result


def certificate(folder):
    """A self-signed one for 127.0.0.1, and its key."""
    paths = folder / "certificate.pem", folder / "key.pem"
    line = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -days 1"
    line += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*line.split(), "-out", paths[0], "-keyout", paths[1]], check=True, capture_output=True)
    return paths
