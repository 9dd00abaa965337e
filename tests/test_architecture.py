"""The rules of docs/explanation/architecture.md."""

import ast
import importlib
import inspect
import subprocess
import sys
import typing

import pytest
from typer.main import get_command

from sbs_agent.fleet import page
from sbs_agent.wire import messages
from sbs_cell.peers import protocol
from sbs_cell.peers.v1.protocol import CallName
from sbs_cell.prefetch.messages import ROUTE as PREFETCH_ROUTE
from sbs_cell.serving import router
from tests.support import ROOT, command

PUBLIC_MODULES = ["sbs_agent", "sbs_agent.feeds", "precompute", "sbs_emulator"]
COMMANDS = {
    "sbs-agent": "sbs_agent",
    "sbs-cell": "sbs_cell",
    "sbs-precompute": "precompute",
    "sbs-emulate": "sbs_emulator",
}


FOLDERS = sorted(
    path.parent for package in COMMANDS.values() for path in (ROOT / package).rglob("__init__.py")
)


def test_imports_run_one_way_and_the_pure_folders_do_no_io():
    """pyproject.toml has the contracts."""
    run = command("lint-imports", "--no-cache", cwd=ROOT)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: str(folder.relative_to(ROOT)))
def test_a_folder_is_small_says_what_it_may_import_and_has_its_tests(folder):
    assert len(list(folder.glob("*.py"))) <= 14
    assert "import" in ast.get_docstring(ast.parse((folder / "__init__.py").read_bytes()))
    assert list((ROOT / "tests" / folder.relative_to(ROOT)).glob("test_*.py"))


def test_the_pure_folders_of_the_cell_load_no_sockets():
    code = "import sys, sbs_cell.http.responses, sbs_cell.placement.disk; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"aiohttp", "asyncio", "zmq"}.intersection(loaded)


def test_an_agent_loads_no_http():
    code = "import sys, sbs_agent.cli; from sbs_agent import *; print(*sys.modules)"
    assert "aiohttp" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_an_embedded_controller_loads_no_sockets():
    code = "import sys; from sbs_agent import Controller; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"numpy", "zmq", "asyncio", "structlog"}.intersection(loaded) == {"numpy"}


def arguments(function):
    names = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind == argument.KEYWORD_ONLY and "*" not in names:
            names.append("*")
        names.append(argument.name + "=" * (argument.default is not argument.empty))
    return names


def python_surface(name, value):
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    taken = [] if is_error else arguments(value)
    yield f"{name}({', '.join(taken)})"
    if inspect.isclass(value) and not is_error:
        for member, content in inspect.getmembers(value):
            if member.startswith("_") or hasattr(tuple, member) or {member, f"{member}="} & {*taken}:
                continue
            call = f"({', '.join(arguments(content))})" if inspect.isroutine(content) else ""
            yield f"{name}.{member}{call}"


def surface():
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            yield from python_surface(f"{module.__name__}.{name}", getattr(module, name))
    for program, package in COMMANDS.items():
        for name, each in get_command(importlib.import_module(f"{package}.cli").app).commands.items():
            flags = [flag for option in each.params for flag in (*option.opts, *option.secondary_opts)]
            yield " ".join([program, name, *flags])
    calls = " ".join(typing.get_args(CallName))
    yield f"route sbs-cell {protocol.ROUTE} {protocol.TOKEN_FIELD}: {calls}"
    yield f"route sbs-cell {PREFETCH_ROUTE}"
    yield f"route sbs-cell gateway {router.CELLS_FIELD}"
    yield f"route sbs-cell {router.HEALTH_ROUTE}"
    yield f"route sbs-agent hub {page.ROUTE}"
    yield f"messages {' '.join(sorted(messages.TYPES))}"


def test_the_public_surface_is_the_released_one():
    """Add to the sample when the surface grows. What is in it must keep working."""
    assert list(surface()) == (ROOT / "tests/samples/public-surface.txt").read_text().splitlines()
