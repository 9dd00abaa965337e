import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Tests run side by side.

import pytest

from tests.support import offload_tables


@pytest.fixture
def tables_path(tmp_path):
    offload_tables().save(tmp_path / "tables.npz")
    return tmp_path / "tables.npz"


@pytest.fixture
def ipc_folder():
    """Short, because an ipc path ends at 107 bytes."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
