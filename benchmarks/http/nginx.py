"""A stock nginx in the foreground, on loopback, with all its files in one folder."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sbs_agent import InputError

_KINDS_OF_DRAFT = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


def find_nginx() -> str | None:
    return shutil.which("nginx", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))


@contextmanager
def running_nginx(http_block: str, port: int) -> Iterator[subprocess.Popen[bytes]]:
    """Yield its master process, once `port` answers. Relative paths in the block are in its own folder."""
    if not (program := find_nginx()):
        raise InputError("this needs nginx: sudo apt-get install nginx")
    with tempfile.TemporaryDirectory() as folder:
        drafts = "".join(f"{kind}_temp_path {kind};" for kind in _KINDS_OF_DRAFT)
        user = "user root;" if os.geteuid() == 0 else ""  # Its default user could not read the folder.
        Path(folder, "nginx.conf").write_text(
            f"{user} daemon off; pid pid; worker_processes 1; events {{}}\n"
            f"http {{ access_log off; sendfile on; keepalive_requests 1000000; {drafts}\n{http_block}\n}}"
        )
        with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
            try:
                while not _answers(port):
                    if process.poll() is not None:
                        raise InputError("nginx did not start")
                    time.sleep(0.02)
                yield process
            finally:
                process.terminate()


def cache_block(number: int, port: int, origin: str, size: int) -> str:
    """One `proxy_cache` of so many bytes."""
    return f"""
        proxy_cache_path cache{number} keys_zone=zone{number}:1m max_size={size} inactive=1d;
        server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {origin}; proxy_cache zone{number}; }} }}
    """


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
