"""A fleet of the last release is upgraded one process at a time, while users go on asking."""

import asyncio
import random
import subprocess
import sys
from contextlib import ExitStack

import msgpack
import pytest

from sbs_agent.fleet.file import Fleet, Site
from sbs_cell.peers import client, protocol
from sbs_cell.peers.v1.protocol import FetchOptions, decode_call
from sbs_cell.placement.stripes import CHUNK_BYTES
from tests.sbs_cell.rig import BIG, Node, until
from tests.support import PATIENCE, ROOT, AgentProcess

RELEASE = "34cbb62"


@pytest.fixture
def released(tmp_path):
    """A folder with the released packages."""
    line = ["git", "archive", RELEASE, "sbs_agent", "sbs_cell"]
    archive = subprocess.run(line, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this needs the project's git history")
    (folder := tmp_path / "released").mkdir()
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return folder


async def test_no_user_sees_an_error_during_a_rolling_upgrade(rig, origin, released):
    sites = [
        Site(name, f"http://127.0.0.1:{next(rig.ports)}", "tcp://127.0.0.1:*", offset, (other,))
        for name, other, offset in (("a", "b", 0.0), ("b", "a", 0.5))
    ]
    (fleet := Fleet(rig.folder / "fleet.toml", tuple(sites))).save()
    common = ["--fleet", fleet.path, "--log-format", "json"]
    serve = ["serve", "--origin", rig.origin_url, "--capacity", "8MB", "--tables", ROOT / "sbs_cell/lone.npz"]
    stack = rig.stack.enter_context(ExitStack())

    async def start(code, name):
        own = (
            [*serve, "--name", name, "--store", rig.folder / name]
            if name
            else ["gateway", "--listen", "127.0.0.1:0"]
        )
        line = list(map(str, [sys.executable, "-m", "sbs_cell", *own, *common]))
        process = stack.enter_context(AgentProcess(line, cwd=code, stderr=subprocess.PIPE, text=True))
        stack.callback(process.kill)
        process.node = Node(rig, None)
        process.node.url = (
            await asyncio.to_thread(process.wait_for_log, "cell started" if name else "gateway started")
        )["url"]
        return process

    *cells, old_gateway, new_gateway = await asyncio.gather(
        start(released, "a"), start(released, "b"), start(released, ""), start(ROOT, "")
    )
    rng, served = random.Random(0), []
    objects = {
        f"/{n}": origin.add(f"/{n}", [900, 200_000, CHUNK_BYTES + 9][n % 3], validated=n < 12)
        for n in range(18)
    }

    async def ask_for_ever(gateway):
        while True:
            path = rng.choice(list(objects))
            start = rng.choice([0, 0, 700])
            got = await gateway.node.get(path, **({"Range": f"bytes={start}-"} if start else {}))
            assert (got.status, got.body == objects[path][start:]) == (206 if start else 200, True), (
                gateway is old_gateway,
                path,
                got.body[:100],
            )
            served.append(got.hit)

    async def serve_some():
        enough = len(served) + 100
        await until(lambda: len(served) > enough)

    async with asyncio.TaskGroup() as group:
        users = [group.create_task(ask_for_ever(gateway)) for gateway in (old_gateway, new_gateway) * 2]
        for old, site in zip(cells, sites, strict=True):
            await serve_some()
            old.terminate()
            assert await asyncio.to_thread(old.wait, PATIENCE) == 0
            await start(ROOT, site.name)
        await serve_some()
        for user in users:
            user.cancel()
    assert any(served[-50:])


def test_a_released_call_is_read_whole():
    call = decode_call(msgpack.packb({"name": "ask", "target": "/a", "question": [True, True, "v"]}))
    assert (call.target, call.options) == ("/a", FetchOptions(True, True, "v"))


async def test_version_1_carries_every_call_between_this_releases_own_ends(rig, origin, monkeypatch):
    connect = client.PeerConnections.connect_v1
    monkeypatch.setattr(client.PeerConnections, "connect", connect)
    (cells, gateway), data = await rig.fleet("ab"), origin.add("/a", BIG)
    assert (await gateway.get("/a", Range="bytes=2000000-2199999")).body == data[2_000_000:2_200_000]
    assert [(await gateway.get("/a")).body == data for _ in range(2)] == [True, True]
    assert (await gateway.get("/a")).hit
    origin.reply("/a", body=b"")
    assert (await gateway.get("/a", "PUT", data[: 2 * protocol.MAX_DATA_BYTES])).body == data[
        : 2 * protocol.MAX_DATA_BYTES
    ]
    assert not (await gateway.get("/a")).hit
    assert not any(node.counters["internal_errors"] for node in [gateway, *cells.values()])
