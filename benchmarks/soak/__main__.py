"""Run the endurance runs at full length. The exit status is 1 if a check fails."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence

from benchmarks.soak import kills, loaders, memory, messages, swaps
from benchmarks.soak.outcome import Outcome

RUNS: dict[str, Callable[[], Outcome]] = {
    "swaps": swaps.run,
    "kills": kills.run,
    "messages": messages.run,
    "loaders": loaders.run,
    "memory": memory.run,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("name", nargs="?", choices=RUNS, help="one run; all of them by default")
    chosen, failed = parser.parse_args(arguments).name, False
    for name in [chosen] if chosen else RUNS:
        started = time.monotonic()
        outcome = RUNS[name]()
        print(f"{name}: {'FAILED' if outcome.failures else 'passed'} in {time.monotonic() - started:.0f} s")
        for label, value in outcome.figures.items():
            print(f"  {label}: {value}")
        for failure, cases in outcome.failures.items():
            print(f"  FAILED, {len(cases)} times: {failure}", *cases[:3], sep="\n    ", flush=True)
        failed |= bool(outcome.failures)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
