"""`sbs-emulate`: run the controller on emulated cells."""

from sbs_agent.ui import console
from sbs_emulator.commands.examples import examples
from sbs_emulator.commands.live import live
from sbs_emulator.commands.replay import replay
from sbs_emulator.commands.start import start
from sbs_emulator.demo.command import demo
from sbs_emulator.estimate.command import estimate
from sbs_emulator.experiments.command import paper

app = console.command_group("Run the caching controller on emulated cells.")

for command, arguments in (
    (demo, "--output out/demo"),
    (replay, "access.log --layout sites.csv --radius 150 --capacity 2GB --policy mfg,lru"),
    (paper, "--jobs 2"),
    (live, "access.log --capacity 100MB --speed 60"),
    (start, "--fleet plan/fleet.toml"),
    (estimate, "access.log --layout sites.csv --radius 150 --capacity 2GB"),
    (examples, ""),
):
    app.command(epilog=console.example(f"sbs-emulate {command.__name__} {arguments}".strip()))(command)


def main() -> None:
    console.run(app)
