"""A simulated network link: TCP relays on loopback that add a delay and share a rate."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from yarl import URL

DSL, SATELLITE, ACCESS = (0.06, 20.0), (0.6, 20.0), (0.01, 200.0)  # Round trips in seconds, and Mbit/s.
_TURN_SECONDS = 0.004  # Of the link's time, for one connection before the next has its turn.


class Link:
    """The rate limits only what comes back. Each new connection costs a round trip, and nothing is lost.

    If `arrivals` is a list, it gets the time and size of each piece that comes back.
    """

    def __init__(self, round_trip: float, mbit: float) -> None:
        self.arrivals: list[tuple[float, int]] | None = None
        self._round_trip = round_trip
        self._rate = mbit * 125_000
        self._free_at = 0.0

    @asynccontextmanager
    async def relay(self, url: str) -> AsyncIterator[str]:
        """Yield the URL at which a loopback server is reached across this link."""

        async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(OSError, asyncio.CancelledError):
                await asyncio.sleep(self._round_trip)
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", URL(url).port)
                await asyncio.gather(
                    self._carry(reader, far_writer, False), self._carry(far_reader, writer, True)
                )
            writer.close()

        server = await asyncio.start_server(connect, "127.0.0.1", 0)
        try:
            yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        finally:
            server.close()

    async def _carry(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter, back: bool) -> None:
        loop = asyncio.get_running_loop()

        def deliver(data: bytes) -> None:
            if not sink.is_closing():
                sink.write(data)
                if back and self.arrivals is not None:
                    self.arrivals.append((time.monotonic(), len(data)))

        with suppress(OSError):
            while data := await source.read(int(self._rate * _TURN_SECONDS)):
                leaves = time.monotonic()
                if back:
                    leaves = self._free_at = max(self._free_at, leaves) + len(data) / self._rate
                loop.call_at(leaves + self._round_trip / 2, deliver, data)
                await asyncio.sleep(leaves - time.monotonic() - 2 * _TURN_SECONDS)
                await sink.drain()
        await asyncio.sleep(self._round_trip + 4 * _TURN_SECONDS)
        sink.close()
