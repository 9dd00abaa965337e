"""`sbs-cell` as processes, with real clients and nginx as the origin."""

import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from urllib.request import urlopen

import pytest

from benchmarks.http.nginx import find_nginx, running_nginx
from benchmarks.http.soak import FAILURES, Soak
from precompute.plan import free_ports
from sbs_agent import Client
from sbs_agent.fleet.file import Fleet, Site
from tests.sbs_cell.rig import certificate
from tests.support import PATIENCE, AgentProcess, Wire, command, eventually, lacking, offload_tables

LONE = ["--capacity", "50MB", "--listen", "127.0.0.1:0", "--agent", "tcp://127.0.0.1:*"]


@contextmanager
def started(*arguments):
    """Yield the process, with the `url` and `agent` that it logged."""
    line = [sys.executable, "-m", "sbs_cell", *map(str, arguments), "--log-format", "json"]
    with AgentProcess(line, stderr=subprocess.PIPE, text=True) as process:
        try:
            entry = process.wait_for_log("cell started" if arguments[0] == "serve" else "gateway started")
            process.url, process.agent = entry["url"], entry.get("agent")
            yield process
        finally:
            process.kill()


def run(*line):
    if not shutil.which(line[0]):
        lacking(f"this needs {line[0]}: sudo apt-get install {line[0]}")
    return subprocess.run(list(map(str, line)), check=True, capture_output=True, timeout=4 * PATIENCE).stdout


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """nginx's URL, and the folder that it serves."""
    if not find_nginx():
        lacking("this needs nginx: sudo apt-get install nginx")
    folder, port = tmp_path_factory.mktemp("site"), next(free_ports())
    (folder / "file").write_bytes(random.Random(0).randbytes(5_000_000))
    with running_nginx(f"server {{ listen 127.0.0.1:{port}; root {folder}; expires 1h; }}", port):
        yield f"http://127.0.0.1:{port}", folder


@pytest.fixture(scope="module")
def fleet(site, tmp_path_factory):
    """Two planned cells and a gateway: the fleet file, and the gateway's URL."""
    folder = tmp_path_factory.mktemp("fleet")
    (folder / "sites.csv").write_text("name,lat,lon\nnorth,51.5003,0\nsouth,51.5,0\n")
    command(
        "sbs-precompute",
        "plan",
        "--layout",
        folder / "sites.csv",
        "--radius",
        100,
        "--output",
        folder,
        check=True,
    )
    file = folder / "fleet.toml"
    with ExitStack() as stack:
        for name in ("north", "south"):
            own = [
                "--fleet",
                file,
                "--name",
                name,
                "--tables",
                folder / "tables.npz",
                "--store",
                folder / name,
            ]
            stack.enter_context(
                started("serve", "--origin", site[0], "--capacity", "3MB", "--interval", "0.2", *own)
            )
        yield file, stack.enter_context(started("gateway", "--fleet", file, "--listen", "127.0.0.1:0")).url


def test_a_gateway_serves_metrics_and_reloads_at_sighup(fleet):
    port = next(free_ports())
    with started("gateway", "--fleet", fleet[0], "--listen", "127.0.0.1:0", "--metrics", port) as gateway:
        run("curl", "-s", f"{gateway.url}/absent", f"{gateway.url}/.sbs/other")
        text = urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()
        gateway.send_signal(signal.SIGHUP)
        assert gateway.wait_for_log("reloaded")["what"] == "fleet"
    assert 'sbs_http_first_byte_seconds_count{outcome="miss"} 1.0' in text
    assert 'sbs_http_errors_total{cause="refused"} 1.0' in text


def test_a_cell_serves_its_own_metrics_beside_its_agents(site, tmp_path):
    port = next(free_ports())
    with started("serve", "--origin", site[0], "--store", tmp_path, *LONE, "--metrics", port) as cell:
        urlopen(f"{cell.url}/file").read()
        text = urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()
    assert "sbs_http_origin_bytes_total 5e+06" in text
    assert "sbs_tick_seconds_count" in text


def test_curl_takes_ranges_and_resumes(site, fleet, tmp_path):
    data, url, part = (site[1] / "file").read_bytes(), f"{fleet[1]}/file", tmp_path / "part"
    assert run("curl", "-fsS", "-r", "2097000-2097999", url) == data[2_097_000:2_098_000]
    assert run("curl", "-fsS", "-r", "-77", url) == data[-77:]
    part.write_bytes(data[:1_234_567])
    run("curl", "-fsS", "-C", "-", "-o", part, url)
    assert part.read_bytes() == data
    assert run("curl", "-fsS", "--http1.0", url) == data


def test_ffmpeg_plays_and_seeks_mp4_and_hls_as_from_the_origin(site, fleet):
    origin, folder = site
    ffmpeg = ["ffmpeg", "-v", "error", "-nostdin"]
    source = ["-f", "lavfi", "-i", "testsrc2=size=320x240:rate=25:duration=16,noise=alls=30:allf=t"]
    run(*ffmpeg, *source, "-c:v", "mpeg2video", "-q:v", "5", "-g", "25", folder / "film.mp4")
    run(
        *ffmpeg,
        "-i",
        folder / "film.mp4",
        "-c",
        "copy",
        "-hls_time",
        "2",
        "-hls_list_size",
        "0",
        folder / "film.m3u8",
    )
    assert (folder / "film.mp4").stat().st_size > 2**22
    for name in ("film.mp4", "film.m3u8"):
        for seek in (["-ss", "11"], []):
            direct, cached = (
                run(*ffmpeg, *seek, "-i", f"{url}/{name}", "-f", "framecrc", "-")
                for url in (origin, fleet[1])
            )
            assert cached == direct
            assert direct.count(b"\n") > 100


def test_cells_that_share_no_user_fill_from_a_hub_and_play_announced_streams_without_the_origin(tmp_path):
    if not find_nginx():
        lacking("this needs nginx: sudo apt-get install nginx")
    ports, file, ffmpeg = free_ports(), tmp_path / "fleet.toml", ["ffmpeg", "-v", "error", "-nostdin"]
    sites = [
        Site(name, f"http://127.0.0.1:{next(ports)}", f"tcp://127.0.0.1:{next(ports)}", 0) for name in "ab"
    ]
    Fleet(file, tuple(sites)).save()
    offload_tables().save(tmp_path / "tables.npz")
    (root := tmp_path / "site").mkdir()
    (root / "popular").write_bytes(data := random.Random(0).randbytes(300_000))
    source = [*ffmpeg, "-f", "lavfi", "-i", "testsrc2=duration=4", "-g", "25"]
    run(*source, "-c:v", "mpeg2video", "-hls_time", "1", "-hls_list_size", "0", root / "film.m3u8")
    run(*source, "-c:v", "mpeg4", "-seg_duration", "1", root / "film.mpd")
    for each in root.iterdir():
        os.utime(each, (1e9, 1e9))
    port = next(ports)
    origin = f"http://127.0.0.1:{port}"
    with ExitStack() as stack:
        for site in sites:
            own = ["--fleet", file, "--name", site.name, "--store", tmp_path / site.name, "--origin", origin]
            flags = ["--capacity", "50MB", "--interval", "0.1", "--prefetch-price", "0"]
            stack.enter_context(started("serve", *own, *flags, "--backhaul", "00:00=80Mbit,12:00=90Mbit"))
        line = [sys.executable, "-m", "sbs_agent", "hub", "--fleet", file, "--listen", "127.0.0.1:0"]
        hub = stack.enter_context(subprocess.Popen([*line, "--interval", "0.1"], stderr=subprocess.DEVNULL))
        stack.callback(hub.kill)
        quiet = stack.enter_context(Client(sites[1].agent))
        with running_nginx(f"server {{ listen 127.0.0.1:{port}; root {root}; expires 1h; }}", port):
            urlopen(f"{sites[0].url}/popular").read()
            eventually(lambda: quiet.status()["traffic"]["in_all"]["prefetched_bytes"] == len(data))
            done = command(
                "sbs-cell", "prefetch", "/film.m3u8", "/film.mpd", "--fleet", file, "--wait", "--json"
            )
            assert (done.returncode, json.loads(done.stdout)["failed"]) == (0, [])
            direct = run(*ffmpeg, "-i", f"{origin}/film.m3u8", "-f", "framecrc", "-")
        assert urlopen(f"{sites[1].url}/popular").read() == data
        for site in sites:
            assert run(*ffmpeg, "-i", f"{site.url}/film.m3u8", "-f", "framecrc", "-") == direct
            for each in root.glob("*.m4s"):
                assert urlopen(f"{site.url}/{each.name}").read() == each.read_bytes()


def test_purge_names_its_cells_and_refuses_a_wrong_token(site, fleet, tmp_path):
    file, gateway = fleet
    (site[1] / "news").write_bytes(b"old")
    assert urlopen(f"{gateway}/news").read() == b"old"
    (site[1] / "news").write_bytes(b"newer")
    assert urlopen(f"{gateway}/news").read() == b"old"
    done = json.loads(
        command("sbs-cell", "purge", f"{gateway}/news", "--fleet", file, "--json", check=True).stdout
    )
    assert sorted(done["purged"] + done["absent"]) == ["north", "south"]
    assert urlopen(f"{gateway}/news").read() == b"newer"
    for name in ("fleet.toml", "peer.token"):
        shutil.copy(file.with_name(name), tmp_path)
    (tmp_path / "purge.token").write_text("x" * 30)
    refused = command("sbs-cell", "purge", "/news", "--fleet", tmp_path / "fleet.toml")
    assert (refused.returncode, "not the purge token" in refused.stderr) == (2, True)


def test_a_lone_cell_needs_no_file_and_is_operated_as_any_agent(site, tmp_path):
    chain, key = certificate(tmp_path)
    offload_tables(0.5, 0.5).save(tmp_path / "other.npz")
    flags = [
        "--origin",
        site[0],
        "--store",
        tmp_path / "store",
        "--certificate",
        chain,
        "--certificate-key",
        key,
    ]
    with started("serve", *flags, *LONE, "--interval", "50ms", "--backhaul", "10Mbit") as cell:

        def operate(*arguments):
            return json.loads(
                command("sbs-agent", *arguments, "--connect", cell.agent, "--json", check=True).stdout
            )

        assert run("curl", "-fsS", "--cacert", chain, f"{cell.url}/file") == (site[1] / "file").read_bytes()
        first = operate("status")["tables"]
        assert operate("swap", tmp_path / "other.npz")["tables"] == offload_tables(0.5, 0.5).digest
        assert operate("rollback")["tables"] == first
        assert operate("status")["disk_used_bytes"] == 5_000_000
        cell.terminate()
        assert cell.wait(PATIENCE) == 0


def test_a_killed_cell_restarts_warm(site, tmp_path):
    for turn in range(2):
        with started("serve", "--origin", site[0], "--store", tmp_path, *LONE) as cell:
            reply = urlopen(f"{cell.url}/file")
            assert reply.read() == (site[1] / "file").read_bytes()
            assert ("; hit" in reply.headers["Cache-Status"]) == bool(turn)
            urlopen(f"{cell.url}/file").read()  # It is read from the disk, so it has been written.
            os.kill(cell.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--origin", "ftp://127.0.0.1"], "--origin must be"),
        (["--origin", "http://user:secret@127.0.0.1"], "no user name"),
        (["--capacity", "lots"], "--capacity takes a size"),
        (["--interval", "0"], "--interval must be"),
        (["--listen", "127.0.0.1"], "--listen must be"),
        (["--name", "a"], "both --fleet and --name"),
        (["--certificate", "absent.pem"], "cannot use the certificate"),
        (["--store", "/dev/null/store"], "Not a directory"),
    ],
)
def test_bad_flags_are_named(flags, cause, tmp_path):
    done = command("sbs-cell", "serve", "--origin", "http://127.0.0.1:1", "--store", tmp_path, *LONE, *flags)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert cause in done.stderr
    assert "secret" not in done.stderr


def test_an_unknown_cell_is_named_with_those_that_exist(fleet):
    done = command(
        "sbs-cell", "gateway", "--fleet", fleet[0], "--cells", "north,east", "--listen", "127.0.0.1:0"
    )
    assert done.returncode == 2
    assert "no cell 'east': it has north, south" in done.stderr
    assert [cell.neighbours for cell in Fleet.load(fleet[0]).sites] == [("south",), ("north",)]


async def test_a_short_soak_gives_no_wrong_byte():
    tally = await Soak(seed=1, requests=1200, kills=3).run()
    assert [tally[failure] for failure in FAILURES] == [0] * len(FAILURES)
    assert (tally["requests"], tally["kills"]) == (1200, 3)
    assert min(tally["changes"], tally["spoilt files"], tally["hang-ups"]) > 0


def test_a_cell_whose_last_save_fails_says_so_in_its_exit_status(site, tmp_path):
    with started("serve", "--origin", site[0], "--store", tmp_path, *LONE, "--interval", "50ms") as cell:
        resource.prlimit(cell.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        with Wire(cell.agent) as wire:
            eventually(lambda: wire.ask("status")["counters"]["ticks"])
        cell.terminate()
        cell.wait_for_log("state not saved")
        assert cell.wait(PATIENCE) == 1
