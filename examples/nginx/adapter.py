"""Carries out an agent's decisions on an nginx slice cache that is set up as in cell.conf."""

import hashlib
import os
import re
import secrets
import socket
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.client import HTTPException, HTTPResponse
from itertools import takewhile
from pathlib import Path
from socketserver import StreamRequestHandler, UnixStreamServer
from typing import Annotated

import typer

from sbs_agent import Client, Decision, InputError, NoAnswerError, Storage, Tick

HEADER_ROOM = 4096  # nginx's proxy_buffer_size, which bounds what it stores ahead of a slice.
LONGEST_FETCH = 120  # Seconds for which room is set aside for a slice that has not arrived.
SLICES_A_MEGABYTE = 8000  # Of nginx's keys_zone.
SHUNNED_SECONDS = 3600  # For which a target that nginx did not store is not prefetched.
_SLICE_HEADER = re.compile(rb"\nKEY: (\S+) bytes=(\d+)-(\d+)\n.*?\n(?i:content-range): bytes \S+/(\d+)", re.S)
_is_target = re.compile(r"/[^\x00-\x20\x7f]*").fullmatch


@dataclass
class Content:
    """`files` maps the first byte of each stored slice to its file."""

    size: int
    slice_size: int
    files: dict[int, Path] = field(default_factory=dict)

    def length(self, start: int) -> int:
        return min(self.slice_size, self.size - start)

    @property
    def held(self) -> int:
        return sum(map(self.length, self.files))


def round_to_slices(content: Content, fraction: float, carry: float) -> tuple[list[int], list[int], float]:
    """The slices to remove and to fetch for a signed `fraction`, and the bytes to carry to the next call.

    Carrying what is short of a slice keeps the sum of many decisions within one slice of what they asked.
    """
    change = fraction * content.size
    stored = sorted(content.files, reverse=True)
    absent = [start for start in range(0, content.size, content.slice_size) if start not in content.files]
    if change < 0 and content.held + change < 0.5:
        return stored, [], 0.0
    if change > 0 and content.held + change > content.size - 0.5:
        return [], absent, 0.0
    owed = change + carry
    chosen, left = [], abs(owed)
    for start in absent if owed > 0 else stored:
        if content.length(start) > left + 1e-6:
            break
        chosen.append(start)
        left -= content.length(start)
    else:
        left = 0.0
    return ([], chosen, left) if owed > 0 else (chosen, [], -left)


def cache_files(cache: Path) -> Iterator[Path]:
    for folder, _, names in os.walk(cache):
        yield from (Path(folder, name) for name in names)


def footprint(file: Path) -> int:
    """Bytes of disk, as nginx counts them for max_size."""
    try:
        status = file.stat()
    except FileNotFoundError:
        return 0
    return max(status.st_size, 512 * status.st_blocks)


def disk_used(cache: Path) -> int:
    return sum(map(footprint, cache_files(cache)))


def read_cache(cache: Path, slice_size: int) -> dict[str, Content]:
    """What is on disk, from the key and the Content-Range that nginx writes into each file."""
    contents: dict[str, Content] = {}
    for file in cache_files(cache):
        if file.suffix:  # nginx is still writing it.
            continue
        with suppress(FileNotFoundError), file.open("rb") as stream:
            if header := _SLICE_HEADER.search(stream.read(HEADER_ROOM)):
                target = header[1].decode(errors="replace")
                start, last, size = map(int, header.groups()[1:])
                if last - start + 1 != slice_size:
                    raise InputError(f"{file} was cut with `slice {last - start + 1}`, not {slice_size}")
                contents.setdefault(target, Content(size, slice_size)).files[start] = file
    return contents


def request(server: Path, method: str, target: str, headers: Collection[str] = ()) -> tuple[int, int, bytes]:
    """The status, Content-Length and body of one exchange over a unix socket."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(30)
        connection.connect(str(server))
        connection.sendall("\r\n".join([f"{method} {target} HTTP/1.0", *headers, "", ""]).encode())
        with HTTPResponse(connection, method=method) as response:
            response.begin()
            body = response.read()
        connection.recv(1)  # nginx hangs up only once it has stored the slice and written its logs.
    return response.status, int(response.getheader("Content-Length", "0")), body


class Room:
    """Sets disk aside for each slice before nginx stores it. `capacity` counts blocks, headers included."""

    def __init__(self, cache: Path, capacity: int, slice_size: int) -> None:
        self.cache, self.slice_size, self._capacity = cache, slice_size, capacity
        block = os.statvfs(cache).f_frsize
        self._largest_file = -(-(HEADER_ROOM + slice_size) // block) * block
        self._used = disk_used(cache)
        self._awaited: dict[Path, float] = {}  # The deadline of each admitted slice.
        self._lock = threading.RLock()

    def free_slices(self) -> int:
        """Negative if the disk is past its capacity."""
        with self._lock:
            for file, deadline in list(self._awaited.items()):
                if (stored := footprint(file)) or time.monotonic() > deadline:
                    self._used += stored or self._largest_file
                    del self._awaited[file]
            return (self._capacity - self._used) // self._largest_file - len(self._awaited)

    def file_of(self, key: bytes) -> Path:
        name = hashlib.md5(key, usedforsecurity=False).hexdigest()
        return self.cache / name[-1] / name

    def admit(self, key: bytes) -> bool:
        file = self.file_of(key)
        with self._lock:
            if self.free_slices() < 1 or file in self._awaited:
                return False
            file.unlink(missing_ok=True)  # An expired copy would pass for the new one.
            self._awaited[file] = time.monotonic() + LONGEST_FETCH
            return True

    def recount(self) -> None:
        """Misses do not wait for the count, so what arrives during it may count twice, until the next."""
        with self._lock:
            self.free_slices()
            before = self._used
        measured = disk_used(self.cache)
        with self._lock:
            self._used += measured - before


@contextmanager
def answering(room: Room, address: Path) -> Iterator[None]:
    """Answer nginx's gate, which asks once for each missed slice."""

    class Question(StreamRequestHandler):
        timeout = 1

        def handle(self) -> None:
            with suppress(OSError):  # nginx has given up, and stores nothing.
                head = b"".join(takewhile(lambda line: line != b"\r\n", self.rfile))
                key = re.search(rb"\nX-Key: (.+)\r", head)
                self.wfile.write(b"HTTP/1.0 %d\r\n\r\n" % (204 if key and room.admit(key[1]) else 403))

    class Server(UnixStreamServer):
        request_queue_size = 32  # Once this many wait for a frozen adapter, further misses pass at once.

    if address.is_socket():
        address.unlink()
    with Server(str(address), Question) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


class Adapter:
    def __init__(self, agent: Client, room: Room, server: Path) -> None:
        self._agent, self._room, self._server = agent, room, server
        self._run, self._seq = secrets.token_hex(8), 0
        self._carry: dict[str, float] = {}
        self._shunned: dict[str, float] = {}  # Until when.

    def step(self, now: float, dt: float, prefetch_price: float | None = None) -> None:
        """Report the disk, ask for a decision and carry it out."""
        room = self._room
        contents = read_cache(room.cache, room.slice_size)
        room.recount()
        held = sum(content.held for content in contents.values())
        storage = Storage(
            # Whole slices only: the agent learns how much room to leave from seeing the disk full.
            capacity=max(held + room.free_slices() * room.slice_size, 0),
            ids=list(contents),
            held=[content.held / content.size for content in contents.values()],
            sizes=[content.size for content in contents.values()],
        )
        self._seq += 1
        tick = Tick(
            run=self._run, seq=self._seq, time=now, dt=dt, storage=storage, prefetch_price=prefetch_price
        )
        self._shunned = {target: until for target, until in self._shunned.items() if until > now}
        fractions = net_fractions(self._agent.tick(tick))
        allowed = {key: part for key, part in fractions.items() if part < 0 or key not in self._shunned}
        self._carry_out(allowed, contents, now)

    def _carry_out(self, fractions: dict[str, float], contents: dict[str, Content], now: float) -> None:
        self._carry = {key: left for key, left in self._carry.items() if key in contents or key in fractions}
        wanted = []
        for target, fraction in fractions.items():
            content = contents.get(target) or Content(self._size_at_origin(target), self._room.slice_size)
            remove, fetch, self._carry[target] = round_to_slices(
                content, fraction, self._carry.get(target, 0)
            )
            for start in remove:
                content.files[start].unlink(missing_ok=True)
            wanted += [(target, start, content.length(start)) for start in fetch]
        self._room.recount()
        for target, start, length in wanted:
            # With no room, the next report shows the agent what is missing.
            if self._room.free_slices() > 0 and target not in self._shunned:
                request(self._server, "GET", target, [f"Range: bytes={start}-{start + length - 1}"])
                key = f"{target} bytes={start}-{start + self._room.slice_size - 1}"
                if not self._room.file_of(key.encode()).exists():  # It may be private, or set a cookie.
                    self._shunned[target] = now + SHUNNED_SECONDS

    def _size_at_origin(self, target: str) -> int:
        status, size, _ = request(self._server, "HEAD", target)
        return size if status == 200 else 0


def net_fractions(decision: Decision) -> dict[str, float]:
    """Prefetch less discard, for the ids that can stand in a request line."""
    net: dict[str, float] = defaultdict(float)
    for sign, amounts in ((-1, decision.discard), (1, decision.prefetch)):
        for target, fraction in zip(amounts.ids, amounts.fractions, strict=True):
            if isinstance(target, str) and _is_target(target):
                net[target] += sign * fraction
    return dict(net)


def main(
    cache: Annotated[Path, typer.Option(exists=True, file_okay=False, help="nginx's proxy_cache_path.")],
    server: Annotated[Path, typer.Option(help="The unix socket of nginx's prefetch server.")],
    listen: Annotated[Path, typer.Option(help="The unix socket on which nginx asks for room.")],
    capacity: Annotated[int, typer.Option(min=0, help="Bytes of disk for the cache.")],
    slice_size: Annotated[int, typer.Option(min=1, help="nginx's `slice`, in bytes.")],
    connect: Annotated[str, typer.Option(help="The agent's address.")] = "tcp://127.0.0.1:5570",
    interval: Annotated[float, typer.Option(min=0.01, help="Seconds between decisions.")] = 10,
    keys_zone: Annotated[int, typer.Option(min=1, help="nginx's `keys_zone`, in megabytes.")] = 128,
) -> None:
    """Keep an nginx slice cache as the agent decides. While the agent is silent, remove nothing."""
    try:
        if (needed := -(-capacity // (slice_size * SLICES_A_MEGABYTE))) > keys_zone:
            raise InputError(
                f"this capacity needs a keys_zone of {needed}m: set it in nginx and as --keys-zone"
            )
        room = Room(cache, capacity, slice_size)
        with Client(connect, timeout=1, retries=1) as agent, answering(room, listen):
            adapter = Adapter(agent, room, server)
            while True:
                began = time.monotonic()
                try:
                    adapter.step(began, interval)
                except (NoAnswerError, OSError, HTTPException) as error:
                    print(f"warning: {error}", file=sys.stderr)
                time.sleep(max(began + interval - time.monotonic(), 0))
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    typer.run(main)
