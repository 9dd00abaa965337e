"""Write the made-up examples/access.log.gz: two days of video segments, in nginx's combined format."""

import gzip
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

REQUESTS, SEGMENTS, VIEWERS = 12_000, 6000, 250
START, SECONDS = datetime(2026, 3, 2, tzinfo=UTC), 2 * 86_400

rng = np.random.default_rng(0)
popularity = np.arange(1, SEGMENTS + 1) ** -0.9
sizes = rng.integers(300_000, 2_000_000, SEGMENTS)
segments = rng.choice(SEGMENTS, REQUESTS, p=popularity / popularity.sum())
daily = 1.2 - np.cos(2 * np.pi * (np.arange(SECONDS) / 86_400 - 1 / 3))  # Busiest at eight in the evening.
times = np.sort(rng.choice(SECONDS, REQUESTS, p=daily / daily.sum()))
lines = [
    f"192.0.2.{viewer} - - [{START + timedelta(seconds=int(time)):%d/%b/%Y:%H:%M:%S +0000}] "
    f'"GET /video/{segment}.ts HTTP/1.1" 200 {sizes[segment]} "-" "player"\n'
    for time, segment, viewer in zip(times, segments, rng.integers(1, VIEWERS + 1, REQUESTS), strict=True)
]
Path(__file__).with_name("access.log.gz").write_bytes(gzip.compress("".join(lines).encode(), mtime=0))
