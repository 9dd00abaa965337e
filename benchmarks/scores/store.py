"""Finished runs on disk, each under a hash of its description, its inputs and the code that it rests on."""

import ast
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import msgspec
from msgspec.structs import replace

from benchmarks.scores.runs import DEMANDS, Result, Run, measure
from precompute.parallel import ordered_map
from sbs_agent.files import write_atomically
from sbs_agent.ui import console

ROOT = Path(__file__).parents[2]
_SHARED = [
    "benchmarks/scores/runs.py",
    *(f"sbs_emulator/{name}.py" for name in ("scenario", "scoring", "workload/*", "policies/base")),
    "precompute/capacity.py",
    "precompute/topology/*.py",
    "sbs_cell/placement/stripes.py",
]
_OURS = [
    "sbs_agent/control/**/*.py",
    "sbs_agent/tables.py",
    "sbs_agent/fleet/counts.py",
    "precompute/**/*.py",
    "sbs_cell/placement/*.py",
    "sbs_emulator/policies/controller/*.py",
    "benchmarks/scores/ablations.py",
    "benchmarks/scores/paper.py",
]
_RIVALS = ["sbs_emulator/policies/rivals/*.py"]


@dataclass(frozen=True)
class Store:
    """With `only` set to "ours" or "rivals", runs of the other side are read if finished, and not started."""

    folder: Path
    only: str | None = None
    jobs: int = 1
    scheduler: str | None = None

    def results(self, runs: Sequence[Run]) -> dict[Run, Result]:
        paths = {run: self.folder / f"{key_of(run)}.json" for run in runs}
        found = {run: result for run, path in paths.items() if (result := _read(path))}
        due = [run for run in paths if run not in found and self.only in (None, _side(run))]
        with console.progress_bar(f"{len(due)} runs") as progress:
            tasks = [(run, paths[run]) for run in due]
            new = ordered_map(_finish, tasks, jobs=self.jobs, scheduler=self.scheduler, progress=progress)
        return found | dict(zip(due, new, strict=True))


def key_of(run: Run) -> str:
    patterns = _SHARED + (_OURS if run.policy == "mfg" else _RIVALS)
    described = replace(
        run,
        trace=run.trace if run.trace in DEMANDS else _file_digest(run.trace),
        layout=_file_digest(run.layout),
    )
    return hashlib.sha256(msgspec.json.encode([described, *map(_code_digest, patterns)])).hexdigest()[:24]


def _side(run: Run) -> str:
    return "ours" if run.policy == "mfg" else "rivals"


def _finish(task: tuple[Run, Path]) -> Result:
    run, path = task
    result = measure(run)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, msgspec.json.encode((run, result)))
    return result


def _read(path: Path) -> Result | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=tuple[Run, Result])[1]
    except (FileNotFoundError, msgspec.DecodeError):
        return None


@cache
def _file_digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def _code_digest(pattern: str) -> str:
    """Of the syntax trees, so that comments, docstrings and formatting do not count."""
    digest = hashlib.sha256()
    for path in sorted(ROOT.glob(pattern)):
        tree = ast.parse(path.read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
                del node.body[0]
        digest.update(ast.dump(tree).encode())
    return digest.hexdigest()
