"""The paper's game in MFGLib. Runs in MFGLib's environment: a config in, the result out, both as JSON.

The Markov chain is built here from the equations, with no code of the project's, so the cost is a check.
"""

import json
import sys
import time
from typing import Any

import torch
from mfglib.alg import FictitiousPlay
from mfglib.alg.q_fn import QFn
from mfglib.env import Environment
from mfglib.utils import mean_field_from_policy

ACTIONS, FASTEST = 21, 0.8  # Prefetch rates from 0. The barrier makes a rate of 1 infinitely dear.


def _chain(down: Any, up: Any) -> Any:
    """The generator with these rates of jumping along the last axis, and none off its ends."""
    jumps = torch.diag_embed(up[..., :-1], 1) + torch.diag_embed(down[..., 1:], -1)
    return jumps - torch.diag_embed(jumps.sum(-1))


def environment(config: dict[str, Any]) -> Any:
    """One content with L = C = 1. States run over (x, Q), flattened."""
    grid, (content,) = config["grid"], config["content"]
    x, q = torch.linspace(*config["x_range"], grid["x"]), torch.linspace(0, 1, grid["q"])
    p, states = torch.linspace(0, FASTEST, ACTIONS), len(x) * len(q)
    dt, dx = config["horizon"] / grid["t"], x[1] - x[0]

    pull = config["reversion"] * (content["mean_popularity"] - x) / dx
    noise = config["volatility"] ** 2 / (2 * dx**2)
    x_step = torch.matrix_exp(dt * _chain(noise + (-pull).relu(), noise + pull.relu())).relu()
    drift = ((config["discard_rate"] - p) / q[1])[:, None].expand(-1, len(q))
    q_step = torch.eye(len(q)) + dt * _chain((-drift).relu(), drift.relu())
    # MFGLib indexes by (destination, source, action). Of the six orders in memory, the reverse is fastest.
    in_memory = torch.einsum("xy,aqr->axqyr", x_step, q_step).reshape(ACTIONS, states, states).contiguous()
    transitions = in_memory.permute(2, 1, 0)

    x_of, q_of = x.repeat_interleave(len(q))[:, None], q.repeat(len(x))[:, None]
    barrier = -torch.log(config["backhaul"] - p) / (config["rate"] * x_of)
    storage = config["storage_weight"] * (1 - q_of)
    terminal = (config["terminal_weight"] * q_of ** config["terminal_power"]).expand(-1, ACTIONS)

    def reward(_: Any, t: int, field: Any) -> Any:
        overlap = config["neighbours"] * (field.sum(0) @ p) / config["equally_popular"]
        return -terminal if t == grid["t"] else -dt * (barrier * (1 + overlap) + storage)

    first_x = (1 - (x - content["initial_popularity"]).abs() / dx).relu()
    first_q = torch.softmax(-0.5 * ((q - config["initial_q"]["mean"]) / config["initial_q"]["sd"]) ** 2, 0)
    return Environment(
        T=grid["t"],
        S=(states,),
        A=(ACTIONS,),
        mu0=torch.outer(first_x, first_q).flatten(),
        r_max=config["terminal_weight"],
        reward_fn=reward,
        transition_fn=lambda *_: transitions,
    )


def main() -> None:
    if not torch.backends.opt_einsum.is_available():
        sys.exit("opt_einsum is missing, and MFGLib would be slow without it")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # The far tails of the density would slow every product.
    config = json.load(sys.stdin)
    with torch.inference_mode():
        game = environment(config)
        started = time.perf_counter()
        policies, gaps, _ = FictitiousPlay(alpha=1).solve(game, max_iter=10, atol=config["tolerance"], rtol=0)
        seconds, policy = time.perf_counter() - started, policies[-1]
        rewards = QFn(game, mean_field_from_policy(policy, env=game)).for_policy(policy)[0]
        cost = -float(game.mu0 @ (policy[0] * rewards).sum(1))
    print(json.dumps({"seconds": seconds, "cost": cost, "exploitability": gaps[-1]}))


if __name__ == "__main__":
    main()
