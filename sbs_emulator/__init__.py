"""Write a caching policy, and score it on emulated cells."""

from precompute.layout import Layout
from precompute.layout_files import load_layout
from sbs_emulator.demand import Demand
from sbs_emulator.policies.base import Policy
from sbs_emulator.scenario import Interval, Scenario
from sbs_emulator.scoring import Score, replay

__all__ = ["Demand", "Interval", "Layout", "Policy", "Scenario", "Score", "load_layout", "replay"]
