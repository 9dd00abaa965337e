"""The emulator. Write a caching policy, and score it on emulated cells.

It may import the other three packages. `scenario` has the rules of a run, and `scoring` alone scores it.
"""

from precompute.topology.layout import Layout
from precompute.topology.layout_files import load_layout
from sbs_emulator.policies.base import Policy
from sbs_emulator.scenario import Interval, Scenario
from sbs_emulator.scoring import Score, replay
from sbs_emulator.workload.demand import Demand

__all__ = ["Demand", "Interval", "Layout", "Policy", "Scenario", "Score", "load_layout", "replay"]
