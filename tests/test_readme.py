"""The README's examples and the agent's first recipe, run as written but for their ports."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from precompute.plan import free_ports
from tests.support import PATIENCE, ROOT, lacking


def first_block(page, heading):
    return re.search(r"```(sh|python)\n(.*?)```", (ROOT / page).read_text().partition(heading)[2], re.DOTALL)


def with_free_ports(script):
    origin, cell, agent = (f"127.0.0.1:{port}" for port, _ in zip(free_ports(), range(3), strict=False))
    for written, run in (
        ("127.0.0.1:8000", origin),
        ("http.server 8000", f"http.server {origin.partition(':')[2]}"),
        ("127.0.0.1:8080", cell),
        ("sbs-cell serve", f"sbs-cell serve --listen {cell} --agent tcp://{agent}"),
        ("sbs-agent run", f"sbs-agent run --bind tcp://{agent}"),
        ("sbs-agent feed", f"sbs-agent feed --connect tcp://{agent}"),
        ("sbs-agent status", f"sbs-agent status --connect tcp://{agent}"),
        ("sbs-agent swap", f"sbs-agent swap --connect tcp://{agent}"),
        ("sbs-emulate live", f"sbs-emulate live --connect tcp://{agent}"),
        ("Client()", f'Client("tcp://{agent}")'),
    ):
        script = script.replace(written, run)
    return script


@pytest.mark.parametrize(
    ("page", "heading", "output"),
    [
        ("README.md", "## From a log to decisions", "decision 150: prefetch "),
        ("README.md", "## Judge it on a log", "sbs-cell would save"),
        ("README.md", "## Deploy it as an HTTP cache", "; hit"),
        ("README.md", "## Embed the controller", "'news'"),
        ("docs/guides/agent.md", "# Operating an agent", "ids=['/video/"),
    ],
)
def test_the_recipe_works(page, heading, output, tmp_path):
    language, script = first_block(page, heading).groups()
    if "curl" in script and not shutil.which("curl"):
        lacking("this needs curl: sudo apt-get install curl")
    if page != "README.md":  # Its paths must work outside a checkout.
        shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    line = ["bash", "-ec", with_free_ports(script)] if language == "sh" else [sys.executable, "-c", script]
    with (tmp_path / "output").open("w") as said:
        options = {"stdout": said, "stderr": said, "start_new_session": True}
        process = subprocess.Popen(line, cwd=tmp_path, env={**os.environ, "PATH": path}, **options)
        try:
            status = process.wait(8 * PATIENCE)
        finally:
            subprocess.run(["pkill", "-KILL", "-g", str(process.pid)])
    said = (tmp_path / "output").read_text()
    assert (status, output in said) == (0, True), said
