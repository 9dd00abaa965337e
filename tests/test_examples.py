import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.parametrize(
    ("name", "output"),
    [("embed_controller", "/video/1: "), ("embed_agent", "% of news"), ("own_policy", "Net offload: ")],
)
def test_the_example_runs(name, output, tmp_path):
    done = subprocess.run(
        [sys.executable, ROOT / f"examples/{name}.py"], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert output in done.stdout
