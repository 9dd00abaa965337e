import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.support import PATIENCE, eventually


def start_demo(folder):
    process = psutil.Popen(
        [Path(sys.executable).with_name("sbs-emulate"), "demo"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=folder,
    )
    agents = eventually(lambda: len(children := process.children()) == 8 and children)
    return process, agents


def test_the_demo_beats_lru_in_the_emulator_and_over_http(tmp_path):
    process, agents = start_demo(tmp_path)
    output, errors = process.communicate(timeout=10 * PATIENCE)
    assert process.returncode == 0, errors
    shares = [float(share) for share in re.findall(r"([\d.]+)%", output)]
    swapped, unswapped, lru, unfilled, filled, over_http = (shares[n : n + 3] for n in range(0, 18, 3))
    assert swapped[:2] == unswapped[:2]
    assert swapped[0] > lru[0] + 20
    assert swapped[2] > max(unswapped[2], lru[2]) + 10
    assert filled[1] < unfilled[1] - 10
    assert filled[2] > unfilled[2]
    assert over_http[2] > over_http[1] + 10
    assert "every byte was right" in output
    assert (tmp_path / "out/demo/report.html").read_text().count("<img") == 1
    assert json.loads((tmp_path / "out/demo/report.json").read_text())["cells"] == 8
    assert not any(agent.is_running() for agent in agents)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupted_demo_leaves_no_process(number, tmp_path):
    process, agents = start_demo(tmp_path)
    process.send_signal(number)
    _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode != 0
    assert "Traceback" not in errors
    assert not any(agent.is_running() for agent in agents)
