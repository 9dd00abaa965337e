"""`sbs-emulate`: run the controller on emulated cells."""

from sbs_agent import console
from sbs_emulator.demo.command import demo
from sbs_emulator.estimate.command import estimate
from sbs_emulator.example_files import examples
from sbs_emulator.experiments.command import paper
from sbs_emulator.launch import start
from sbs_emulator.live import live
from sbs_emulator.sweep import replay

app = console.command_group("Run the caching controller on emulated cells.")

for command in (demo, replay, paper, live, start, estimate, examples):
    app.command()(command)


def main() -> None:
    console.run(app)
