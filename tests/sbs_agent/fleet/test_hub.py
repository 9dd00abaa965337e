import subprocess
import sys
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest

from sbs_agent import Client, Requests, Storage, Tick
from tests.browser import browser
from tests.support import PATIENCE, AgentProcess, eventually, offload_tables

MARKUP = '<img src="x" onerror="document.title=1">'


def test_the_hub_shares_counts_and_its_page_shows_a_swap_and_a_death(fleet, tmp_path):
    line = [sys.executable, "-m", "sbs_agent", "hub", "--fleet", fleet.file, "--listen", "127.0.0.1:0"]
    line += ["--interval", "0.1", "--log-format", "json"]
    with (
        AgentProcess(line, stderr=subprocess.PIPE, text=True) as hub,
        Client(fleet.agents["north"].endpoint) as north,
        Client(fleet.agents["<b>east"].endpoint) as east,
    ):
        try:
            url = hub.wait_for_log("hub started")["url"]
            north.tick(
                Tick(
                    seq=1, time=0, dt=600, storage=Storage(0), requests=Requests([MARKUP], [40], missed=[10])
                )
            )
            eventually(lambda: east.query([MARKUP]).x[0] > 0)
            with pytest.raises(HTTPError, match="405"):
                urlopen(url, b"")
            with browser(tmp_path / "profile") as page:
                page.open(url)
                eventually(lambda: MARKUP in page.text() and "75.0%" in page.text(".cell"))
                assert "refetched" in page.text("#prefetches")
                assert "<b>east" in page.text(".cell")
                assert page.evaluate(
                    "[document.images.length, document.querySelectorAll('.map circle').length]"
                ) == [0, 3]
                digest = north.swap(offload_tables(0.5, 0.5))
                eventually(lambda: f"north swapped to {digest[:8]}" in page.text("#events"))
                fleet.stop("south")
                eventually(lambda: "south" in page.text(".dead") and "2 of 3 cells answer" in page.text())
                assert page.fits(390)
                loaded = page.evaluate("performance.getEntriesByType('resource').map(each => each.name)")
                assert set(loaded) == {url}
                hub.terminate()
                assert hub.wait(PATIENCE) == 0
                eventually(lambda: "The hub does not answer" in page.text())
        finally:
            hub.kill()
        assert north.tick(Tick(seq=2, time=600, dt=600, storage=Storage(0))).seq == 2
