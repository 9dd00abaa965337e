"""The offline stage: solve the mean-field caching game and make the tables that an agent runs on."""

from precompute.config import load_config, parse_config
from precompute.solver import Solution, solve, solve_game
from precompute.topology.radio import Radio

__all__ = ["Radio", "Solution", "load_config", "parse_config", "solve", "solve_game"]
