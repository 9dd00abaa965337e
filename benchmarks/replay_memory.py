"""Does a replay's memory follow the length of a trace, or only its distinct contents?"""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from sbs_agent import Tables
from sbs_agent.feeds import Trace
from sbs_agent.ui import console
from sbs_emulator import Layout, Scenario, replay
from sbs_emulator.policies.controller.mfg import MeanField, tables_for

REQUESTS, CONTENTS, INTERVALS = 100_000, 10_000, 200
MOST_GROWTH = 1.25


def write_trace(path: Path, requests: int, contents: int) -> None:
    """Zipf requests, mixed with one for every content so that their number is exact."""
    rng, weights = np.random.default_rng(0), np.arange(1, contents + 1) ** -0.8
    ids = np.append(rng.choice(contents, requests - contents, p=weights / weights.sum()), np.arange(contents))
    with path.open("w") as file:
        file.write("time,content\n")
        file.writelines(f"{time},/video/{name}\n" for time, name in enumerate(rng.permutation(ids).tolist()))


def added_mb(trace: Path, tables: Path) -> float:
    """The most resident memory that a replay adds to its process, read at every interval."""
    process, solved = psutil.Process(), Tables.load(tables)
    resident = [process.memory_info().rss]
    scenario = Scenario(Trace(trace), Layout(), intervals=INTERVALS)
    policy = MeanField.in_process(scenario, solved)
    replay(scenario, policy, lambda *_: resident.append(process.memory_info().rss))
    return (max(resident) - resident[0]) / 1e6


def main() -> None:
    cases = [(REQUESTS, CONTENTS), (10 * REQUESTS, CONTENTS), (10 * REQUESTS, 10 * CONTENTS)]
    rows, added = [["requests", "contents", "added MB", "ratio"]], list[float]()
    with tempfile.TemporaryDirectory() as folder:
        trace, tables = Path(folder, "trace.csv"), Path(folder, "tables.npz")
        tables_for(Layout()).save(tables)
        for requests, contents in cases:
            write_trace(trace, requests, contents)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                added.append(fresh.submit(added_mb, trace, tables).result())
            rows.append([f"{requests:,}", f"{contents:,}", f"{added[-1]:.1f}", f"{added[-1] / added[0]:.2f}"])
    console.print_table(rows)
    sys.exit(added[1] > MOST_GROWTH * added[0])


if __name__ == "__main__":
    main()
