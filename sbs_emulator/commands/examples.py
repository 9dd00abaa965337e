"""`sbs-emulate examples`: write the manual's made-up log and site list, for users who have no checkout."""

import gzip
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from sbs_agent.files import write_atomically
from sbs_emulator.reports.report import make_folder

REQUESTS, SEGMENTS, VIEWERS = 12_000, 6000, 250
START, SECONDS = datetime(2026, 3, 2, tzinfo=UTC), 2 * 86_400
SITES = b"""name,latitude,longitude
market,51.5000,-0.1200
station,51.5009,-0.1188
library,51.4992,-0.1183
park,51.5003,-0.1216
school,51.5014,-0.1207
harbour,51.4988,-0.1205
"""


def examples() -> None:
    """Write a made-up log and site list into examples/.

    Files that are already there are left alone.
    """
    make_folder(folder := Path("examples"))
    for path, data in ((folder / "access.log.gz", _log()), (folder / "sites.csv", SITES)):
        if path.exists():
            print(f"Left {path} as it is.")
        else:
            write_atomically(path, data)
            print(f"Wrote {path}.")


def _log() -> bytes:
    """Two days of video segments, in nginx's combined format, busiest at eight in the evening."""
    rng = np.random.default_rng(0)
    popularity = np.arange(1, SEGMENTS + 1) ** -0.9
    sizes = rng.integers(300_000, 2_000_000, SEGMENTS)
    segments = rng.choice(SEGMENTS, REQUESTS, p=popularity / popularity.sum())
    daily = 1.2 - np.cos(2 * np.pi * (np.arange(SECONDS) / 86_400 - 1 / 3))
    times = np.sort(rng.choice(SECONDS, REQUESTS, p=daily / daily.sum()))
    viewers = rng.integers(1, VIEWERS + 1, REQUESTS)
    lines = [
        f"192.0.2.{viewer} - - [{START + timedelta(seconds=int(time)):%d/%b/%Y:%H:%M:%S +0000}] "
        f'"GET /video/{segment}.ts HTTP/1.1" 200 {sizes[segment]} "-" "player"\n'
        for time, segment, viewer in zip(times, segments, viewers, strict=True)
    ]
    return gzip.compress("".join(lines).encode(), mtime=0)
