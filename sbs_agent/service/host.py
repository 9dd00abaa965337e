"""What a cell that runs the agent in its own process can add to the agent's messages."""

from collections.abc import Mapping
from typing import Protocol

from sbs_agent.control.observations import Counts


class Host(Protocol):
    """A cell whose content ids are not URLs, and which knows what its prefetches really brought."""

    def with_paths(self, counts: Counts) -> Counts:
        """Return the cell's counts with the paths that other cells may learn."""

    def learn_paths(self, counts: Counts) -> None:
        """Take the paths from the fleet's counts."""

    def prefetch_traffic(self) -> Mapping[str, Mapping[str, float]]:
        """Return the three prefetch figures of the status's `traffic`, for each of its spans."""


def corrected(
    traffic: Mapping[str, Mapping[str, float]], host: Host, cells_in_range: float
) -> dict[str, dict[str, float]]:
    """Replace what the decisions ordered with what the cell fetched, in the saving too."""
    spans = {}
    for span, measured in host.prefetch_traffic().items():
        figures = spans[span] = {**traffic[span], **measured}
        if "net_saving" in figures:
            unfetched = traffic[span]["prefetched_bytes"] - measured["prefetched_bytes"]
            figures["net_saving"] += cells_in_range * unfetched / figures["asked_bytes"]
    return spans
