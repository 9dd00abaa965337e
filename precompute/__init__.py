"""The offline stage. It solves the mean-field caching game, and writes the tables that an agent runs.

It may import `sbs_agent`, but not the cell or the emulator.
"""

from precompute.config import load_config, parse_config
from precompute.solver import Solution, solve, solve_game
from precompute.topology.radio import Radio

__all__ = ["Radio", "Solution", "load_config", "parse_config", "solve", "solve_game"]
