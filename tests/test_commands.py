"""What every command does alike."""

import importlib
import shlex
from importlib.metadata import version

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from tests.support import command
from tests.test_architecture import COMMANDS


@pytest.mark.parametrize(("program", "package"), COMMANDS.items())
def test_every_command_has_help_with_an_example_and_a_version(program, package):
    app = importlib.import_module(f"{package}.cli").app
    names = list(get_command(app).commands)
    for name in names:
        each = get_command(app).commands[name]
        words = shlex.split(CliRunner().invoke(app, [name, "-h"]).stdout.partition("Example:")[2])
        assert words[:2] == [program, name]
        each.make_context(name, words[2:])  # It raises if the example has a wrong flag, or lacks one.
        assert [option.name for option in each.params if (option.help or "[")[0] == "["] == []
    assert command(program, names[0], "--version").stdout == f"sbs-cache {version('sbs-cache')}\n"
