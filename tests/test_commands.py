"""What every command does alike."""

import importlib
from importlib.metadata import version

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from tests.support import command
from tests.test_architecture import COMMANDS


@pytest.mark.parametrize(("program", "package"), COMMANDS.items())
def test_every_command_has_short_help_and_a_version(program, package):
    app = importlib.import_module(f"{package}.cli").app
    names = list(get_command(app).commands)
    for name in names:
        assert "Usage:" in CliRunner().invoke(app, [name, "-h"]).stdout
    assert command(program, names[0], "--version").stdout == f"sbs-cache {version('sbs-cache')}\n"
