"""Cells in front of nginx, Apache and Caddy, which all compress, and of a balancer whose ETags differ."""

import gzip
import os
import random
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from benchmarks.http.nginx import find_nginx, running_nginx
from precompute.plan import free_ports
from sbs_cell.placement.stripes import CHUNK_BYTES
from tests.sbs_cell.rig import Node
from tests.support import eventually, lacking

APACHE = """
ServerName localhost
Listen 127.0.0.1:{port}
PidFile {folder}/apache.pid
ErrorLog {folder}/apache.log
DefaultRuntimeDir {folder}
DocumentRoot {folder}/site
TypesConfig /dev/null
AddType text/plain .txt
AddOutputFilterByType DEFLATE text/plain
Header set Cache-Control max-age=600
"""
MODULES = ["mpm_event", "authz_core", "mime", "filter", "deflate", "headers"]
CADDY = """
{{
    admin off
    auto_https off
}}
http://:{port} {{
    bind 127.0.0.1
    root * {folder}/site
    header Cache-Control max-age=600
    encode gzip
    file_server
}}
"""
NGINX = """
types {{ text/plain txt; }}
default_type video/mp4; gzip on; gzip_vary on; gzip_types text/plain;
server {{ listen 127.0.0.1:{nginx}; root {folder}/site; expires 10m; }}
upstream all {{ server 127.0.0.1:{nginx}; server 127.0.0.1:{apache}; server 127.0.0.1:{caddy}; }}
server {{ listen 127.0.0.1:{balancer}; location / {{ proxy_pass http://all; proxy_http_version 1.1; }} }}
"""
SERVERS = ["nginx", "apache", "caddy", "balancer"]


@contextmanager
def running(line, port, folder):
    if not (program := shutil.which(line[0], path=f"{os.environ['PATH']}:/usr/sbin")):
        lacking("this needs Apache and Caddy: sudo apt-get install apache2-bin caddy")
    home = dict.fromkeys(["HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"], str(folder))
    with subprocess.Popen([program, *line[1:]], env=home, start_new_session=True) as process:
        try:
            with socket.socket() as probe:
                eventually(lambda: probe.connect_ex(("127.0.0.1", port)) == 0)
            yield
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def servers():
    """The servers' URLs by name, and their files by path."""
    if not find_nginx():
        lacking("this needs nginx: sudo apt-get install nginx")
    rng, ports = random.Random(0), dict(zip(SERVERS, free_ports(), strict=False))
    files = {"film.mp4": rng.randbytes(2 * CHUNK_BYTES + 999), "small.txt": b"words " * 500}
    files["large.txt"] = "".join(f"line {number}\n" for number in range(220_000)).encode()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)  # Apache's workers may run as another user.
        (folder / "site").mkdir()
        for name, data in files.items():
            (folder / "site" / name).write_bytes(data)
            os.utime(folder / "site" / name, (time.time() - 3600,) * 2)
        modules = "".join(
            f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n" for name in MODULES
        )
        user = "User nobody\nGroup nogroup\n" * (os.geteuid() == 0)
        (folder / "apache.conf").write_text(
            modules + user + APACHE.format(port=ports["apache"], folder=folder)
        )
        (folder / "Caddyfile").write_text(CADDY.format(port=ports["caddy"], folder=folder))
        stack.enter_context(
            running(["apache2", "-DFOREGROUND", "-f", f"{folder}/apache.conf"], ports["apache"], folder)
        )
        stack.enter_context(
            running(["caddy", "run", "--config", f"{folder}/Caddyfile"], ports["caddy"], folder)
        )
        stack.enter_context(running_nginx(NGINX.format(folder=folder, **ports), ports["balancer"]))
        yield {name: f"http://127.0.0.1:{port}" for name, port in ports.items()}, files


def decoded(got):
    return gzip.decompress(got.body) if "Content-Encoding" in got.headers else got.body


@pytest.mark.parametrize("kind", ["lone cell", "gateway"])
@pytest.mark.parametrize("server", SERVERS)
async def test_every_byte_equals_a_direct_download(rig, servers, server, kind):
    urls, files = servers
    front, direct = await rig.front(kind, origin=urls[server]), Node(rig, None)
    direct.url = urls[server]
    assert "Content-Encoding" in (await direct.get("/large.txt", Accept_Encoding="gzip")).headers
    for name, data in files.items():
        for number, coding in enumerate(["identity", "gzip", "gzip, deflate, br"]):
            path, asked = f"/{name}?{number}", {"Accept_Encoding": coding}
            assert decoded(await direct.get(path, **asked)) == data
            # A part comes first, so that the whole must be joined to it, or be fetched in its place.
            part = await front.get(path, Range=f"bytes=0-{len(data) // 2}", **asked)
            if "Content-Encoding" not in part.headers:
                assert part.body == (data[: len(data) // 2 + 1] if part.status == 206 else data)
            for _ in range(3):
                got = await front.get(path, **asked)
                assert (got.status, decoded(got) == data) == (200, True)
            assert got.hit
            assert (await front.get(path, Range="bytes=-100")).body == data[-100:]
