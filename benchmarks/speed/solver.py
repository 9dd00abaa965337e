"""The reference game, beside MFGLib on the same grid. MFGLib gets an environment of its own on first use."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import msgspec

from benchmarks.speed.games import REFERENCE, STEPS, catalogue
from benchmarks.speed.measure import timed
from benchmarks.speed.row import Row
from precompute import solve

BATCH, TIMES_FASTER = 100, 2000
COST_TOLERANCE = 2e-4  # Each solver stops at an exploitability of 1e-4, and the peer has only 21 actions.
ENVIRONMENT = Path(__file__).parents[2] / ".venv-mfglib"
# On Linux the plain release brings gigabytes of CUDA libraries.
TORCH = "torch==2.13.0" + ("+cpu" if sys.platform == "linux" else "")
PEER_PACKAGES = (TORCH, "mfglib==0.3.0", "opt_einsum")
REFERENCE_TOML = f"""
classes = 0
tolerance = {REFERENCE.tolerance}
grid = {{ x = {REFERENCE.grid.x}, q = {REFERENCE.grid.q}, t = {STEPS} }}
content = [{{ mean_popularity = 0.4, initial_popularity = 0.3 }}]
"""


class PeerResult(msgspec.Struct):
    seconds: float
    cost: float
    exploitability: float


def _peer_python() -> Path | None:
    """Find or build the environment. Nothing is fetched if it is complete."""
    python = ENVIRONMENT / "bin" / "python"
    steps = [] if python.exists() else [[sys.executable, "-m", "venv", str(ENVIRONMENT)]]
    steps.append([str(python), "-m", "pip", "install", "-q", "--disable-pip-version-check", *PEER_PACKAGES])
    return None if any(subprocess.run(step, stdout=sys.stderr).returncode for step in steps) else python


def _solve_in_peer(python: Path, our_cost: float) -> PeerResult:
    config = msgspec.structs.replace(
        REFERENCE, rate=REFERENCE.nominal_rate, neighbours=REFERENCE.others_in_range
    )
    line = [str(python), "-I", str(Path(__file__).with_name("mfglib_peer.py"))]
    printed = subprocess.check_output(line, input=msgspec.json.encode(config))
    peer = msgspec.json.decode(printed, type=PeerResult)
    if not peer.exploitability <= config.tolerance:
        raise RuntimeError(f"MFGLib stopped at an exploitability of {peer.exploitability:.2g}")
    _check_cost("MFGLib", peer.cost, our_cost)
    return peer


def _check_cost(who: str, cost: float, expected: float) -> None:
    if not abs(cost - expected) <= COST_TOLERANCE:
        raise RuntimeError(f"{who} finds a cost of {cost:.5f}, not {expected:.5f}: it is not the same game")


def _cold_start(our_cost: float) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "game.toml").write_text(REFERENCE_TOML)
        program = Path(sys.executable).with_name("sbs-precompute")
        line = [str(program), "solve", "game.toml", "--output", "tables.npz", "--json"]
        seconds, printed = timed(partial(subprocess.check_output, line, cwd=folder), 5)
    _check_cost("the command", json.loads(printed)["games"][0]["cost"], our_cost)
    return seconds


def rows() -> Iterator[Row]:
    python = _peer_python()
    batch, tables = timed(partial(solve, catalogue(BATCH)), 7)
    cost = tables.header.games[0].cost
    ours = {
        f"Reference game, per content in a batch of {BATCH}": (batch / BATCH, TIMES_FASTER),
        "The same, one content": (timed(partial(solve, REFERENCE), 21)[0], None),
        "The same, one content, whole command": (_cold_start(cost), None),
    }
    peer = _solve_in_peer(python, cost) if python else None
    missing = f"MFGLib: **not measured**, could not install `{' '.join(PEER_PACKAGES)}` in {ENVIRONMENT.name}"
    for what, (seconds, least) in ours.items():
        figure, target = f"{1e3 * seconds:,.1f} ms", f"at least {least:,} times" if least else ""
        if peer is None:
            yield Row(what, figure, missing, target=target)
            continue
        ratio = peer.seconds / seconds
        yardstick, met = f"MFGLib: {peer.seconds:.1f} s", ratio >= least if least else None
        yield Row(what, figure, yardstick, f"{ratio:,.0f} times faster", target, met)
    if peer:
        agreement = f"{abs(cost - peer.cost):.5f} apart", f"at most {COST_TOLERANCE:g}"
        yield Row("Its cost", f"{cost:.5f}", f"MFGLib: {peer.cost:.5f}", *agreement)
