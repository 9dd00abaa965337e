import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Tests run side by side.

import pytest

from precompute import plan
from tests.support import offload_tables


@pytest.fixture(scope="session", autouse=True)
def own_ports(worker_id):
    """Each worker draws from its own ports, so that it cannot take that of another's stopped cell."""
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    number = 0 if worker_id == "master" else int(worker_id.removeprefix("gw"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "PORTS", plan.PORTS[number % workers :: workers])
        yield


@pytest.fixture
def tables_path(tmp_path):
    offload_tables().save(tmp_path / "tables.npz")
    return tmp_path / "tables.npz"


@pytest.fixture
def ipc_folder():
    """Short, because an ipc path ends at 107 bytes."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
