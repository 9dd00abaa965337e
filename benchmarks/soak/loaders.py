"""Spoilt table and state files. Each is refused with a reason, or loads and then survives ticks."""

import math
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from random import Random

import msgspec
import structlog

import precompute
from benchmarks.agents import PATIENCE, offload_tables, running_agent, workspace
from benchmarks.soak.damage import BYTE_DAMAGE, Members
from benchmarks.soak.outcome import Outcome
from sbs_agent import Client, Controller, InputError, Requests, Settings, Storage, Tables, Tick
from sbs_agent.service.monitor import Monitor
from sbs_agent.service.state import TABLES_FILE, TRACKER_FILE, StateFolder

SETTINGS = Settings(keeps_misses=True)
CAPACITY = 4
PAPER_CONFIG = {"grid": {"x": 7, "q": 11, "t": 20}, "content": [{"id": "a"}, {"id": 7}]}

Loader = Callable[[bytes], Controller | None]


def run(files: int = 2500, seed: int = 0) -> Outcome:
    """`files` for each of four originals. Three in four have a valid checksum and one wrong member."""
    outcome, rng = Outcome(), Random(seed)
    offload, paper = offload_tables(), precompute.solve(precompute.parse_config(PAPER_CONFIG))
    with workspace(paper) as folder, ExitStack() as stack:
        state = _saved_by_agent(folder)
        saved = {name: (state / name).read_bytes() for name in (TRACKER_FILE, TABLES_FILE)}
        monitor = Monitor("sbs_agent")
        monitor.log = structlog.wrap_logger(structlog.ReturnLogger())
        load_state = partial(_load_state, StateFolder(state, monitor, stack))
        originals: dict[str, tuple[bytes, Loader]] = {
            "offload tables": (offload.data, _load_tables),
            "paper tables": (paper.data, _load_tables),
            **{name: (data, partial(load_state, state / name)) for name, data in saved.items()},
        }
        for name, (data, load) in originals.items():
            outcome.check(_fate(load, data) == "loaded", f"{name}: the original is unusable")
            outcome.figures[name] = dict(_fuzz(name, data, load, files, rng, outcome))
    return outcome


def _fuzz(name: str, data: bytes, load: Loader, files: int, rng: Random, outcome: Outcome) -> Counter[str]:
    members, fates = Members.of(data), Counter[str]()
    for number in range(files):
        if number % 4:
            wrong, change = members.disturbed(rng)
            fate = _fate(load, wrong.pack())
        else:
            damage = rng.choice(BYTE_DAMAGE)
            fate, change = _fate(load, damage(data, rng)), damage.__name__
            outcome.check(fate != "loaded", f"{name}: damaged bytes were loaded", change)
        outcome.check(fate in ("loaded", "refused"), f"{name}: {fate}", change)
        fates[fate] += 1
    return fates


def _fate(load: Loader, data: bytes) -> str:
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            controller = load(data)
            return _exercise(controller) if controller else "refused"
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _exercise(controller: Controller) -> str:
    for seq in range(4, 12):  # These carry on from the saved run, whatever became of its `seq`.
        run = "saved" if (controller.seq or 0) < seq else f"after {seq}"
        decision = controller.tick(msgspec.structs.replace(_tick(seq), run=run))
        if not all(
            0 <= part <= 1 + 1e-6 for part in decision.prefetch.fractions + decision.discard.fractions
        ):
            return "a decision is out of range"
    estimate = controller.query(["a", 7, 1])
    finite = all(map(math.isfinite, [*estimate.mean, *estimate.x, estimate.unseen]))
    return "loaded" if finite else "an estimate is not finite"


def _tick(seq: int) -> Tick:
    requests = Requests(["a", 7, *range(10)], counts=[40, 20, *range(10)])
    storage = Storage(CAPACITY, ["a", 1], [0.5, seq % 2])
    return Tick(seq=seq, run="saved", time=seq / 4, dt=0.25, storage=storage, requests=requests, rate=3)


def _saved_by_agent(folder: Path) -> Path:
    with running_agent(folder, "--state", folder / "state", "--keeps-misses") as agent:
        with Client(agent.endpoint, timeout=PATIENCE) as client:
            client.swap(offload_tables())
            for seq in (1, 2, 3):
                client.tick(_tick(seq))
            client.observe(Requests([7, "late"]))
        agent.process.terminate()
        agent.process.wait(PATIENCE)
    return folder / "state"


def _load_tables(data: bytes) -> Controller | None:
    try:
        tables = Tables(data)
    except InputError:
        return None
    return Controller(tables, SETTINGS)


def _load_state(state: StateFolder, path: Path, data: bytes) -> Controller | None:
    path.write_bytes(data)
    if path.name == TABLES_FILE:
        if loaded := state.load_tables():
            return Controller(loaded.active, SETTINGS)
    elif controller := state.load_controller(offload_tables(), SETTINGS):
        return controller
    (aside,) = path.parent.glob("*damaged*")
    if aside.read_bytes() != data:
        raise AssertionError("the file set aside is not the damaged one")
    aside.unlink()
    return None
