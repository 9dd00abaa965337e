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

for command in (demo, replay, paper, live, start, estimate, examples):
    app.command()(command)


def main() -> None:
    console.run(app)
