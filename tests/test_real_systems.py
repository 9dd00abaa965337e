"""The examples that run beside ns-3 and nginx. With SBS_REQUIRE_SYSTEMS set, a missing package fails."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest
import zmq

from sbs_agent.wire import keys
from tests.support import PATIENCE, ROOT, Wire, counters, embedded_agent, lacking

MISSING_PACKAGE = 3

CLIENT_PROGRAM = r"""
#include <iostream>
#include "sbs_agent.hpp"

int main(int count, char** argv) {
    sbs::Tick<std::string> tick;
    tick.dt = 1;
    tick.storage.capacity = 1;
    tick.requests.ids = {"news"};
    tick.requests.counts = {50};
    std::optional<sbs::Keys> keys;
    if (count == 2) {
        sbs::Client client(argv[1], std::chrono::seconds(10));
        client.tick(tick);
        tick.popularity = {{"news"}, {0.5}, {}};
        client.tick(tick);
        tick.popularity = {{"news"}, {}, {0.25}};
        client.tick(tick);
        return 0;
    }
    if (count > 3) keys = sbs::Keys::fromFiles(argv[3], argv[4]);
    sbs::Client client(argv[1], std::chrono::milliseconds(200), 150, keys);
    std::cout << client.tick(tick).prefetch.ids.at(0) << "\n";
    try {
        client.swap({'x'});
    } catch (const sbs::Refused& refusal) {
        std::cout << refusal.code << "\n";
    }
    try {
        sbs::Client(argv[2], std::chrono::milliseconds(10)).tick(tick);
    } catch (const sbs::Silent&) {
        std::cout << "silent\n";
    }
}
"""


@pytest.mark.parametrize(
    ("name", "arguments", "settings", "result"),
    [
        ("ns3", ["1", "1", "4"], {"POLICIES": "probed offload"}, r"`probed` .* LRU, a saving of [1-9]\d\."),
        ("nginx", [], {}, r"\d"),
    ],
    ids=["ns3", "nginx"],
)
def test_the_example_passes_its_checks_and_cleans_up(name, arguments, settings, result, tmp_path_factory):
    scratch = tmp_path_factory.mktemp(name)  # Short, since it will hold ipc sockets.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        [ROOT / "examples" / name / "run.sh", *arguments],
        capture_output=True,
        text=True,
        cwd=scratch,
        env={**os.environ, **settings, "PATH": path, "TMPDIR": str(scratch)},
        timeout=10 * PATIENCE,
    )
    if done.returncode == MISSING_PACKAGE:
        lacking((done.stdout + done.stderr).strip())
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(result, done.stdout.splitlines()[-1])
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(("no_cache", "status"), [(900, 0), (300, 1)])
def test_the_ns3_summary_pairs_each_seed_with_lru(no_cache, status):
    backhaul = {"probed": [90, 160, 350], "lru": [100, 200, 500], "none": [900, 900, no_cache]}
    rows = [
        f"{name} {seed} {mb} 0 {mb} {mb}\n" for name in backhaul for seed, mb in enumerate(backhaul[name])
    ]
    done = subprocess.run(
        ["awk", "-f", ROOT / "examples/ns3/summary.awk"],
        input="".join(rows),
        capture_output=True,
        text=True,
        env={**os.environ, "LC_ALL": "C"},
    )
    assert done.returncode == status
    assert "20.0% +/- 24.8" in done.stdout  # Savings of 10, 20 and 30%, and t = 4.303.


@pytest.fixture(scope="module")
def client_program(tmp_path_factory):
    compiler = ["g++", "-std=c++17", "-DMSGPACK_NO_BOOST", "-I", ROOT / "examples/ns3", "-x", "c++", "-"]
    probe = b"#include <zmq.h>\n#include <msgpack/version.hpp>\n"
    if (
        not shutil.which("g++")
        or subprocess.run([*compiler, "-E"], input=probe, capture_output=True).returncode
    ):
        lacking("the C++ client needs: sudo apt-get install g++ libzmq3-dev libmsgpack-cxx-dev")
    program = tmp_path_factory.mktemp("cpp") / "client"
    subprocess.run([*compiler, "-o", program, "-lzmq"], input=CLIENT_PROGRAM, text=True, check=True)
    return program


def test_the_cpp_client_resends_safely_and_names_its_failures(client_program, tmp_path):
    with (
        embedded_agent() as agent,
        Wire(agent.endpoint) as wire,
        zmq.Context.instance().socket(zmq.ROUTER) as relay,
    ):
        relay.linger, relay.rcvtimeo = 0, 1000 * PATIENCE
        relay.bind("tcp://127.0.0.1:*")
        line = [client_program, relay.last_endpoint, f"ipc://{tmp_path}/nobody"]
        with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as client:
            ticks = []
            while client.poll() is None:
                if relay.poll(10):
                    *route, message = relay.recv_multipart()
                    wire.socket.send(message)
                    reply = wire.socket.recv()
                    if msgpack.unpackb(message)["type"] == "tick":
                        ticks.append(message)
                    if len(ticks) > 1:  # The first reply is lost.
                        relay.send_multipart([*route, reply])
            assert client.stdout.read().split() == ["news", "bad_tables", "silent"]
        assert len(set(ticks)) == 1 < len(ticks)
        assert (counters(wire)["ticks"], counters(wire)["requests"]) == (1, 50)


def test_the_cpp_client_sends_either_kind_of_probe(client_program):
    with (
        embedded_agent() as agent,
        Wire(agent.endpoint) as wire,
        zmq.Context.instance().socket(zmq.REP) as relay,
    ):
        relay.linger, relay.rcvtimeo = 0, 1000 * PATIENCE
        relay.bind("tcp://127.0.0.1:*")
        probes = []
        with subprocess.Popen([client_program, relay.last_endpoint]) as client:
            for _ in range(3):
                message = relay.recv()
                probes.append(msgpack.unpackb(message)["popularity"])
                wire.socket.send(message)
                relay.send(wire.socket.recv())
    assert client.returncode == 0
    assert probes == [
        None,
        {"ids": ["news"], "x": [0.5], "shares": None},
        {"ids": ["news"], "x": None, "shares": [0.25]},
    ]


def test_the_cpp_client_reaches_an_agent_that_asks_for_keys(client_program, tmp_path):
    (public, secret), (own_public, own_secret) = (
        keys.generate(tmp_path / "agent"),
        keys.generate(tmp_path / "cell"),
    )
    with embedded_agent(key=secret, client_keys=[own_public]) as agent:
        line = [client_program, agent.endpoint, f"ipc://{tmp_path}/nobody", own_secret, public]
        assert subprocess.check_output(line, text=True).split() == ["news", "forbidden", "silent"]
