"""Keys, on every socket."""

import pytest
import zmq
import zmq.auth
from zmq.utils.monitor import recv_monitor_message

from sbs_agent import Client, InputError, Options
from sbs_agent.wire import keys
from tests.support import (
    PATIENCE,
    Wire,
    embedded_agent,
    eventually,
    offload_tables,
    packed,
    publisher,
    tick_fields,
)


@pytest.fixture
def folder(ipc_folder):
    for name in ("agent", "admin", "cell", "stranger"):
        keys.generate(ipc_folder / name)
    return ipc_folder


@pytest.fixture
def agent(folder):
    with embedded_agent(
        key=folder / "agent.key_secret",
        client_keys=[folder / "cell.key"],
        admin_keys=[folder / "admin.key"],
        subscribe=[f"ipc://{folder}/source"],
        publish=f"ipc://{folder}/out",
    ) as agent:
        yield agent


def curve(folder, name):
    """Socket options, read by ZeroMQ's own loader."""
    if name is None:
        return {}
    public, secret = zmq.auth.load_certificate(folder / f"{name}.key_secret")
    server, _ = zmq.auth.load_certificate(folder / "agent.key")
    return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": server}


def count(agent, name):
    return agent.status()["counters"][name]


def test_only_an_admin_may_swap_or_roll_back(agent, folder):
    new = offload_tables(0.5, 0.5)
    with (
        Wire(agent.endpoint, zmq.REQ, **curve(folder, "cell")) as cell,
        Client(agent.endpoint, key=folder / "admin.key_secret", server_key=folder / "agent.key") as admin,
    ):
        assert cell.ask("swap", tables=new.data)["code"] == "forbidden"
        assert admin.swap(new) == new.digest
        assert cell.ask("rollback")["code"] == "forbidden"
        assert cell.ask("tick", **tick_fields(1))["tables"] == new.digest
        assert admin.rollback() == offload_tables().digest


@pytest.mark.parametrize("name", ["stranger", None])
@pytest.mark.parametrize("kind", [zmq.DEALER, zmq.SUB])
def test_an_unlisted_client_fails_the_handshake(agent, folder, name, kind):
    with zmq.Context.instance().socket(kind) as socket:
        for option, value in {"linger": 0, **curve(folder, name)}.items():
            setattr(socket, option, value)
        with socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED) as events:
            socket.connect(agent.endpoint if kind == zmq.DEALER else f"ipc://{folder}/out")
            assert events.poll(1000 * PATIENCE)
            event = recv_monitor_message(events)["event"]
            socket.disable_monitor()
    assert event == zmq.EVENT_DISCONNECTED
    assert bool(count(agent, "refused_keys")) == bool(name)


@pytest.mark.parametrize("name", ["stranger", None])
def test_streams_carry_listed_keys_only(agent, folder, name):
    source = f"ipc://{folder}/source"
    with publisher(source, **curve(folder, name)) as unlisted:

        def turned_away():
            unlisted.send(packed("requests", ids=["a"]))
            return count(agent, "refused_keys") or count(agent, "resubscriptions")

        eventually(turned_away)
    with (
        publisher(source, **curve(folder, "cell")) as cell,
        Wire(f"ipc://{folder}/out", zmq.SUB, subscribe=b"", **curve(folder, "cell")) as listener,
    ):
        cell.recv()
        eventually(lambda: agent.status()["subscribers"])
        cell.send(packed("tick", **tick_fields(7)))
        assert listener.receive()["seq"] == 7
    assert count(agent, "requests") == 0


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "192.0.2.1", "[::]", "eth0", "127.0.0.1.example"])
@pytest.mark.parametrize("name", ["bind", "publish", "subscribe"])
def test_other_hosts_need_keys_or_insecure(host, name):
    options = {name: f"tcp://{host}:5570"}
    with pytest.raises(InputError, match="not loopback"):
        Options(**options)
    Options(**options, insecure=True)
    Options(**options, key="agent.key_secret", client_keys=["clients"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"key": "a"}, "list of clients"),
        ({"client_keys": ["a"]}, "--key"),
        ({"metrics": "0.0.0.0:9100", "key": "a", "client_keys": ["b"]}, "needs --insecure"),
        ({"metrics": "http"}, "PORT"),
        ({"interval": 1}, "--publish"),
        ({"save_every": float("nan")}, "--save-every"),
        ({"bind": "localhost:5570"}, "tcp://HOST:PORT"),
    ],
)
def test_options_that_cannot_work(options, cause):
    with pytest.raises(InputError, match=cause):
        Options(**options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_file_saved_on_windows(folder, encoding):
    path = folder / "cell.key_secret"
    expected = zmq.auth.load_certificate(path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert keys.key_pair(path) == expected


def test_key_files_that_cannot_be_used(folder):
    assert len(keys.public_keys([folder])) == 4
    with pytest.raises(InputError, match=r"give the \.key_secret"):
        keys.key_pair(folder / "cell.key")
    (folder / "cell.key").write_text('public-key = "short"')
    with pytest.raises(InputError, match=r"cell\.key is damaged"):
        keys.public_keys([folder])
