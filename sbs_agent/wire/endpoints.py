"""Checks ZeroMQ endpoints and HOST:PORT addresses before a socket uses them."""

import ipaddress
import os
import re

import zmq

from sbs_agent.errors import InputError

_TCP = re.compile(r"tcp://([\w.*-]+|\[[\w:.%]+\]):(\*|\d{1,5})")


def prepare(socket: zmq.Socket[bytes], endpoint: str) -> str:
    """Set a socket up for this endpoint, and return the spelling that libzmq takes."""
    socket.ipv6 = socket.ipv6 or endpoint.startswith("tcp://[")
    return check(endpoint).replace("tcp://localhost:", "tcp://127.0.0.1:")


def check(endpoint: str) -> str:
    if endpoint.startswith("ipc://") and endpoint not in ("ipc://", "ipc://*"):
        if len(os.fsencode(endpoint.removeprefix("ipc://"))) > zmq.IPC_PATH_MAX_LEN:
            raise InputError(f"the path in {endpoint} is longer than {zmq.IPC_PATH_MAX_LEN} bytes")
        return endpoint
    tcp = _TCP.fullmatch(endpoint)
    if not tcp or (tcp[2] != "*" and int(tcp[2]) > 65535):
        raise InputError(f"{endpoint!r} is not an endpoint: write tcp://HOST:PORT or ipc://PATH")
    return endpoint


def host_and_port(flag: str, address: str) -> tuple[str, int]:
    """Parse HOST:PORT. A port with no host means the loopback address."""
    host, _, port = address.strip().rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 2**16) or "/" in host:
        raise InputError(f"{flag} must be PORT or HOST:PORT")
    return host.strip("[]") or "127.0.0.1", int(port)


def is_local(endpoint: str) -> bool:
    tcp = _TCP.fullmatch(check(endpoint))
    if not tcp or tcp[1] == "localhost":
        return True
    try:
        return ipaddress.ip_address(tcp[1].strip("[]")).is_loopback
    except ValueError:
        return False
