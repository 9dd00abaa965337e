import gzip
import subprocess
import sys

import pytest

from tests.support import ROOT, command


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


def test_the_example_files_are_the_checkouts_and_replace_nothing(tmp_path):
    command("sbs-emulate", "examples", cwd=tmp_path, check=True)
    log, sites = "examples/access.log.gz", "examples/sites.csv"
    assert gzip.decompress((tmp_path / log).read_bytes()) == gzip.decompress((ROOT / log).read_bytes())
    assert (tmp_path / sites).read_text() == (ROOT / sites).read_text()
    (tmp_path / sites).write_text("mine")
    command("sbs-emulate", "examples", cwd=tmp_path, check=True)
    assert (tmp_path / sites).read_text() == "mine"
