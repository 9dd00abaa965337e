import threading
from contextlib import ExitStack

import pytest
import zmq

from sbs_agent import Client, InputError, NoAnswerError, Report, Requests, Storage, Tick
from sbs_agent.wire import codec
from tests.support import PATIENCE, Wire, embedded_agent, offload_tables


@pytest.fixture
def endpoint(ipc_folder):
    return f"ipc://{ipc_folder}/agent"


@pytest.fixture
def router(endpoint):
    with zmq.Context.instance().socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 0, 1000 * PATIENCE
        socket.bind(endpoint)
        yield socket


def test_typed_calls_and_refusals():
    with embedded_agent() as agent, Client(agent.endpoint) as client:
        client.observe(Requests(["a"], counts=[500]))
        client.report(Report(storage=Storage(10)))
        assert client.tick(Tick(seq=2, time=0, dt=1, storage=Storage(10))).prefetch.ids == ["a"]
        assert client.query(["a"]).mean[0] > 0.5
        with pytest.raises(InputError, match="`seq`") as refusal:
            client.tick(Tick(seq=1, time=0, dt=1, storage=Storage(10)))
        assert refusal.value.code == "stale_seq"


def test_silence_times_out_and_the_client_works_once_the_agent_is_there(endpoint):
    resends = []
    with Client(endpoint, timeout=0.02, on_resend=resends.append) as client:
        with pytest.raises(NoAnswerError, match=r"in 0\.06 s"):
            client.status()
        assert resends == [1, 2]
    with ExitStack() as stack:

        def start_agent(resends):
            if resends == 1:
                stack.enter_context(embedded_agent(bind=endpoint))

        client = stack.enter_context(Client(endpoint, timeout=0.1, retries=None, on_resend=start_agent))
        assert client.status()["tables"] == offload_tables().digest


def test_a_lost_reply_is_asked_for_again_and_counts_once(endpoint, router):
    with embedded_agent() as agent, Client(endpoint, timeout=0.2, retries=100) as client:
        thread = threading.Thread(target=client.observe, args=[Requests(["a", "b"])])
        thread.start()
        with Wire(agent.endpoint) as relay:
            relayed = 0
            while thread.is_alive():
                if router.poll(10):
                    address, data = router.recv_multipart()
                    relay.socket.send(data)
                    reply, relayed = relay.socket.recv(), relayed + 1
                    if relayed > 1:
                        router.send_multipart([address, reply])
        counters = agent.status()["counters"]
        assert counters["requests"] == 2
        assert counters["repeats"] == relayed - 1 > 0


def test_another_service_is_not_taken_for_an_agent(endpoint, router):
    thread = threading.Thread(target=lambda: router.send_multipart([router.recv_multipart()[0], b"hello"]))
    thread.start()
    with Client(endpoint, timeout=PATIENCE) as client, pytest.raises(NoAnswerError, match="not an agent"):
        client.status()
    thread.join()


def test_an_oversize_message_is_refused_before_it_is_sent(endpoint, monkeypatch):
    monkeypatch.setattr(codec, "MAX_MESSAGE_BYTES", 100)
    with Client(endpoint) as client, pytest.raises(InputError, match="past the limit of 100"):
        client.observe(Requests(list(range(100))))
