"""What a cell keeps on disk, and how it bears a disk that fails."""

import asyncio
import errno
import random
import shutil
import threading

import pytest
from multidict import CIMultiDict

from sbs_agent import InputError
from sbs_agent.service.monitor import Monitor
from sbs_cell.http.messages import Request
from sbs_cell.placement.disk import Disk
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_cell.storage import store as store_module
from sbs_cell.storage.files import StoreFiles
from sbs_cell.storage.store import Store
from sbs_emulator.http.origin import bytes_of
from tests.sbs_cell.rig import until
from tests.support import ROOT

CHECKSUMS = 4 * 64


@pytest.mark.parametrize("lacks", [{}, {"sized": False, "validated": False}], ids=str)
async def test_a_cell_restarts_warm(rig, origin, lacks):
    data, cell = origin.add("/a", CHUNK_BYTES + 5, **lacks), await rig.cell()
    await cell.get("/a")
    await cell.restart()
    got = await cell.get("/a")
    assert (got.body, got.hit, len(origin.seen)) == (data, True, 1)


async def test_a_spoilt_stripe_alone_is_fetched_again(rig, origin):
    data, cell = origin.add("/a", 131_072), await rig.cell()
    await cell.get("/a")
    await cell.restart()
    (file,) = cell.stripe_files()
    spoilt = bytearray(file.read_bytes())
    spoilt[70_000] ^= 1
    file.write_bytes(spoilt)
    assert [(await cell.get("/a")).body for _ in range(2)] == [data, data]
    assert (origin.sent, cell.counters["spoilt_stripes"]) == (131_072 + 2048, 1)


@pytest.mark.parametrize("harm", ["empty", "noise", "remove", "exchange"])
@pytest.mark.parametrize("suffix", [".entry", "stripes"])
@pytest.mark.parametrize("validated", [True, False])
async def test_no_harm_to_the_files_gives_a_wrong_byte(rig, origin, harm, suffix, validated):
    objects, cell = (
        {path: origin.add(path, 50_000, validated=validated) for path in ("/a", "/b")},
        await rig.cell(),
    )
    for path in objects:
        await cell.get(path)
    await cell.restart()
    files = cell.stripe_files() if suffix == "stripes" else list(cell.store.rglob("*.entry"))
    for file, other in zip(files, [file.read_bytes() for file in reversed(files)], strict=True):
        noise = random.Random(0).randbytes(len(other))
        file.unlink() if harm == "remove" else file.write_bytes(
            {"empty": b"", "noise": noise, "exchange": other}[harm]
        )
    for _ in range(2):
        assert {path: (await cell.get(path)).body for path in objects} == objects
        await cell.restart()
    assert (await cell.get("/a")).hit


async def test_the_capacity_bounds_the_bytes_on_disk_also_when_it_shrinks(rig, origin):
    def held():
        return sum(max(file.stat().st_size - CHECKSUMS, 0) for file in cell.stripe_files())

    rng, cell = random.Random(1), await rig.cell(capacity=1_000_000)
    objects = {f"/{n}": origin.add(f"/{n}", rng.choice([900, 40_000, 300_000, 2_500_000])) for n in range(30)}
    for number in range(120):
        path = f"/{int(30 * rng.random() ** 3)}"
        assert (await cell.get(path)).body == objects[path]
        if number % 10 == 0:
            await cell.decide()
    await cell.stop()
    assert 500_000 < held() <= 1_000_000
    keys = {file.name[:24] for file in cell.stripe_files()}
    assert {file.stem for file in cell.store.rglob("*.entry")} == keys
    cell = await rig.cell(capacity=200_000)
    await cell.stop()
    assert 100_000 < held() <= 200_000


@pytest.mark.parametrize("validated", [True, False])
async def test_users_are_served_from_a_full_disk(rig, origin, monkeypatch, validated):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    data, cell = origin.add("/a", 3_000_000, validated=validated), await rig.cell()
    with monkeypatch.context() as patch:
        patch.setattr(StoreFiles, "_write", refuse)
        assert [(await cell.get("/a")).body for _ in range(3)] == [data] * 3
        await until(lambda: cell.counters["disk_errors"])
    assert [(await cell.get("/a")).body for _ in range(3)] == [data] * 3
    assert (await cell.get("/a")).hit


async def test_users_are_served_when_the_disk_hangs(rig, origin, monkeypatch):
    data, cell, released = origin.add("/a", 100_000), await rig.cell(), threading.Event()
    await cell.get("/a")
    monkeypatch.setattr(store_module, "DISK_TIMEOUT", 0.05)
    monkeypatch.setattr(StoreFiles, "read_stripes", lambda *_: released.wait())
    try:
        assert [(await cell.get("/a")).body for _ in range(3)] == [data] * 3
    finally:
        released.set()
    assert cell.counters["disk_errors"] == 1


async def test_a_store_that_is_removed_is_made_again(rig, origin):
    data, cell = origin.add("/a", 100_000), await rig.cell()
    await cell.get("/a")
    await cell.restart()
    shutil.rmtree(cell.store / "objects-v1")
    assert [(await cell.get("/a")).body for _ in range(2)] == [data, data]
    await until(cell.stripe_files)


async def test_a_store_serves_one_cell_one_origin_and_one_format(rig, origin):
    origin.add("/a", 100)
    other, cell = origin.add("/v2/a", 100), await rig.cell()
    await cell.get("/a")
    with pytest.raises(InputError, match="in use"):
        await rig.cell()
    await cell.stop()
    moved = await rig.cell(origin=f"{rig.origin_url}/v2")
    assert (await moved.get("/a")).body == other
    await moved.stop()
    (cell.store / "objects-v1").rename(cell.store / "objects-v2")
    with pytest.raises(InputError, match=r"objects-v2.*reads version 1"):
        await rig.cell()


async def test_the_released_store_opens_whole(tmp_path):
    shutil.copytree(ROOT / "tests/samples/store-v1", tmp_path, dirs_exist_ok=True)
    store = Store(StoreFiles(tmp_path, "http://origin.test"), Disk(10**6, 0.0), Monitor("sbs_cell"))
    for target, asked, chunk, span in [
        ("/whole", {}, 0, (0, 300)),
        ("/varied", {"Accept-Language": "de"}, 0, (0, 200)),
        ("/large", {}, 1, (CHUNK_BYTES + 1024, CHUNK_BYTES + 3072)),
    ]:
        entry = await store.select(Request("GET", target, CIMultiDict(asked)))
        loaded, base = await store.load(entry, chunk), chunk * CHUNK_BYTES
        assert entry.spans(chunk, loaded.sound) == [span]
        assert loaded.bytes_at(span[0] - base, span[1] - base) == bytes_of(target, 0, *span)
    await asyncio.wait_for(store.close(), 30)


async def test_dormant_objects_are_served_and_overwritten_first(rig, origin, monkeypatch):
    objects = {f"/{number}": origin.add(f"/{number}", 100_000) for number in range(7)}
    cell = await rig.cell(capacity=400_000)
    for path in list(objects)[:4]:
        await cell.get(path)
    monkeypatch.setattr(store_module, "INDEXED_AT_START", 0)
    listed, scan = [], StoreFiles.scan
    monkeypatch.setattr(StoreFiles, "scan", lambda folder, shard: listed.append(shard) or scan(folder, shard))
    await cell.restart()
    assert (await cell.get("/0")).hit
    await until(lambda: len(listed) == len(list(cell.store.glob("objects-v1/??"))))
    for path in list(objects)[4:]:
        await cell.get(path)
    await cell.restart()
    assert len(cell.stripe_files()) == len(list(cell.store.rglob("*.entry"))) == 4
    for path in ("/0", "/4", "/5", "/6"):
        got = await cell.get(path)
        assert (got.hit, got.body) == (True, objects[path])
