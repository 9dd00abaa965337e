"""A controller inside a loop of your own: no socket, no clock."""

import random

import precompute
from sbs_agent import Controller, Report, Requests, Storage

# On a base station: tables = Tables.load("tables.npz")
tables = precompute.solve(precompute.parse_config({"coverage": [0.2, 0.5, 0.3]}))
controller = Controller(tables)
held: dict[int | str, float] = {}
rng = random.Random(0)

for second in range(100):
    controller.observe(Requests([f"/video/{int(rng.paretovariate(0.8))}" for _ in range(50)]))
    controller.report(Report(storage=Storage(capacity=3, ids=list(held), held=list(held.values()))))
    decision = controller.decide(time=second, dt=1)
    for name, fraction in zip(decision.discard.ids, decision.discard.fractions, strict=True):
        held[name] -= fraction
    for name, fraction in zip(decision.prefetch.ids, decision.prefetch.fractions, strict=True):
        held[name] = held.get(name, 0) + fraction

for name, fraction in sorted(held.items(), key=lambda item: -item[1])[:5]:
    print(f"{name}: {fraction:.0%} held")
