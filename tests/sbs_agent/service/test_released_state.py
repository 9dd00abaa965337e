"""State that a release has written must open, whole, in every later one. Never regenerate the sample."""

import shutil

import pytest

from sbs_agent import Tables
from tests.support import ROOT, running_agent

SAMPLES = ROOT / "tests/samples"


def test_state_of_format_version_1(tmp_path):
    """The sample's agent was swapped to `offload` tables, then heard five ticks of 6, 3 and 1 requests."""
    state = shutil.copytree(SAMPLES / "state-v1", tmp_path / "state")
    with running_agent(SAMPLES / "paper-v1.npz", "--state", state, "--no-forgetting") as (_, wire):
        status = wire.ask("status")
        assert status["tables"] == Tables.load(SAMPLES / "offload-v1.npz").digest
        assert status["previous_tables"] == Tables.load(SAMPLES / "paper-v1.npz").digest

        wire.ask("requests", ids=["late"], sender="cell", number=9)  # A resend of the last message.
        means = wire.ask("query", ids=["film", 7, "é", "late"])["mean"]
        assert means == pytest.approx([(n - 0.5) / 52 for n in (30, 15, 5, 1)])

        repeated = wire.ask("tick", seq=5, run="sample", time=5, dt=1, storage={"capacity": 0})
        assert set(repeated["discard"]["ids"]) == {"film", 7}

        fetched = wire.ask("tick", seq=6, time=6, dt=1, storage={"capacity": 1})["prefetch"]
        sizes = {"film": 4, 7: 2, "é": 1}
        assert sum(
            sizes[n] * part for n, part in zip(fetched["ids"], fetched["fractions"], strict=True)
        ) == pytest.approx(1)
    assert not list(state.glob("*damaged*"))
