"""`python -m benchmarks.scores`: print the tables of scores as Markdown."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from benchmarks.scores.parts import LARGE_CELLS, PARTS, Study
from benchmarks.scores.store import Store
from sbs_agent import InputError
from sbs_agent.ui import console
from sbs_emulator import load_layout

_NOTES = {"readme", "license", "md"}
app = console.command_group("")


class Side(StrEnum):
    OURS = "ours"
    RIVALS = "rivals"


@app.command()
def scores(
    traces: Annotated[Path, Option(exists=True, help="A folder of traces, or one trace.")],
    layouts: Annotated[Path, Option(exists=True, help="A folder of JSON layouts, or one layout.")],
    parts: Annotated[str, Option(help="The tables to make, with commas between.")] = ",".join(PARTS),
    only: Annotated[Side | None, Option(help="Start only these runs. Others show if finished.")] = None,
    cache: Annotated[Path, Option(help="The folder of finished runs.")] = Path("out/scores"),
    jobs: Annotated[int, Option(min=1, help="Processes.")] = 1,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler whose workers see these folders.")] = None,
) -> None:
    """Score the controller, its rivals and its ablations. A second call resumes the first."""
    chosen = [name.strip() for name in parts.split(",")]
    if unknown := [name for name in chosen if name not in PARTS]:
        raise InputError(f"unknown part {unknown[0]!r}: choose from {', '.join(PARTS)}")
    by_overlap = sorted(_files(layouts), key=lambda path: -load_layout(Path(path)).mean_in_range)
    large = [path for path in by_overlap if load_layout(Path(path)).cells >= LARGE_CELLS]
    usual = [path for path in by_overlap if path not in large] or large
    study = Study(_files(traces), usual, Store(cache.resolve(), only, jobs, scheduler), large)
    for name in chosen:
        for table in PARTS[name](study):
            print(table, flush=True)


def _files(path: Path) -> list[str]:
    """The file, or those in the folder other than hidden ones, READMEs and licences."""
    found = [path]
    if path.is_dir():
        visible = (
            file for file in sorted(path.iterdir()) if file.is_file() and not file.name.startswith(".")
        )
        found = [file for file in visible if _NOTES.isdisjoint(file.name.lower().split("."))]
    if not found:
        raise InputError(f"{path} has no files to read")
    return [str(file.resolve()) for file in found]


if __name__ == "__main__":
    console.run(app)
