"""`python -m benchmarks.speed [PART ...]` prints a Markdown table. Run it on an idle machine."""

import argparse
import importlib

from benchmarks.speed.row import HEADING

PARTS = ("solver", "batches", "ticks", "intake", "rest", "replay", "scale", "commands")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    print(HEADING)
    for part in parts:
        for row in importlib.import_module(f"benchmarks.speed.{part}").rows():
            print(row, flush=True)
