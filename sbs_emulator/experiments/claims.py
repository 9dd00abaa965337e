"""The paper's qualitative claims, each put to the measurements."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise

from sbs_emulator.experiments.confidence import SampleMean
from sbs_emulator.experiments.study import Study

_PAPER_POLICIES = ("mean field", "baseline", "random")


@dataclass(frozen=True)
class Claim:
    """A claim that one figure is above another holds only if their intervals do not meet."""

    claim: str
    holds: bool
    evidence: str


def check_claims(study: Study) -> list[Claim]:
    groups = (_on_equilibrium, _on_iterations, _on_cost, _on_misprediction, _on_overlap, _on_the_model)
    return [claim for group in groups for claim in group(study)]


def _on_equilibrium(study: Study) -> Iterator[Claim]:
    yield Claim(
        "p* stays below the popularity x",
        all(game.highest_p < game.variant.popularity for game in study.policies),
        ". ".join(
            f"At x = {game.variant.popularity} cells average {game.mean_p:.2f} and reach {game.highest_p:.2f}"
            for game in study.policies
        ),
    )
    games = study.mean_fields
    widest = max(games, key=lambda game: game.final_q_sd / game.initial_q.sd)
    yield Claim(
        "The cells' remaining storage does not spread out",
        widest.final_q_sd < 1.1 * widest.initial_q.sd,  # A tenth is well past the sampling error.
        f"Its standard deviation goes from {widest.initial_q.sd:.3f} to at most {widest.final_q_sd:.3f}",
    )
    rows = [list(row) for _, row in groupby(games, lambda game: (game.variant.user_density, game.initial_q))]
    yield Claim(
        "Less popular content is cached less",
        all(row[0].final_q.exceeds(row[-1].final_q) for row in rows),
        f"Final Q is {rows[0][0].final_q.mean:.2f} at x = {rows[0][0].variant.popularity} "
        f"and {rows[0][-1].final_q.mean:.2f} at x = {rows[0][-1].variant.popularity}",
    )
    idle = sum(game.highest_p == 0 for game in games)
    yield Claim(
        "Almost every cell caches the content",
        not idle,
        f"No cell prefetches in {idle} of the {len(games)} heat maps",
    )
    least = min(game.least_final_q for game in games)
    yield Claim("Storage never fills, even at x = 0.9", least > 0, f"The least final Q is {least:.2f}")


def _on_iterations(study: Study) -> Iterator[Claim]:
    most = max(effort.iterations for effort in study.iterations)
    yield Claim("The solver needs at most tens of iterations", most < 100, f"It needs at most {most}")
    sparse, *_, dense = sorted(study.iterations, key=lambda effort: effort.cell_density)
    yield Claim(
        "Denser networks need fewer iterations",
        dense.iterations < sparse.iterations,
        f"{sparse.iterations} at cell density {sparse.cell_density}, "
        f"{dense.iterations} at {dense.cell_density}",
    )


def _on_cost(study: Study) -> Iterator[Claim]:
    costs = {name: score.cost for name, score in study.reference.informed.items()}
    yield Claim(
        "The mean-field policy costs less than the baseline and random caching",
        all(costs[rival].exceeds(costs["mean field"]) for rival in ("baseline", "random")),
        ", ".join(f"{name} {cost.mean:.3f}" for name, cost in costs.items()),
    )
    running = {name: float(score.running_cost[-1]) for name, score in study.reference.informed.items()}
    yield Claim(
        "The policy minimises the cost as published, which has no terminal term",
        running["mean field"] <= min(running.values()),
        f"Without that term it costs {running['mean field']:.3f}, and never caching {running['never']:.3f}",
    )
    sweep = study.by_user_density
    by_policy = {name: [point.informed[name].cost for point in sweep] for name in _PAPER_POLICIES}
    yield Claim(
        "Every policy costs more with more users",
        all(map(_rises, by_policy.values())),
        ", ".join(f"{name} {_span(series)}" for name, series in by_policy.items()),
    )
    gaps = [point.cost_gap for point in sweep]
    yield Claim("The lead over the baseline grows with more users", _rises(gaps), f"It goes {_span(gaps)}")


def _on_misprediction(study: Study) -> Iterator[Claim]:
    ours, theirs = ([c.increase[name] for c in study.by_cell_density] for name in ("mean field", "baseline"))
    evidence = f"The increase goes {_span(ours)}, and for the baseline {_span(theirs)}"
    yield Claim(
        "Misprediction costs the mean-field policy less than the baseline",
        all(map(SampleMean.exceeds, theirs, ours)),
        f"It adds at most {max(e.mean for e in ours):.3f}, "
        f"against at least {min(e.mean for e in theirs):.3f}",
    )
    yield Claim("Misprediction costs more with more cells", _rises(ours) and _rises(theirs), evidence)


def _on_overlap(study: Study) -> Iterator[Claim]:
    sweep = study.by_popularity
    ours, baseline, random = ([c.informed[name].overlap for c in sweep] for name in _PAPER_POLICIES)
    cuts = [point.overlap_reduction.mean for point in sweep]
    yield Claim(
        "Overlap is below the baseline's at every x(0)",
        all(map(SampleMean.exceeds, baseline, ours)),
        f"By {min(cuts):.0%} to {max(cuts):.0%}, and {sum(cuts) / len(cuts):.0%} on average",
    )
    yield Claim(
        "Overlap passes that of random caching when x(0) is high",
        ours[-1].exceeds(random[-1]),
        f"{ours[-1]:.4f} against {random[-1]:.4f} at x(0) = {sweep[-1].variant.popularity}",
    )


def _on_the_model(study: Study) -> Iterator[Claim]:
    rows = [list(row) for _, row in groupby(study.deviations, lambda deviation: deviation.coupling)]
    yield Claim(
        "The gain from deviating fades as N grows",
        all(row[0].reacting.exceeds(row[-1].foresight) for row in rows),
        ". ".join(
            f"Coupling {few.coupling:g}: at least {few.reacting.mean:.1e} of the cost at N = {few.cells}, "
            f"at most {many.foresight.mean:.1e} at {many.cells:,}"
            for few, *_, many in rows
        ),
    )
    ratios = [rate.simulated.mean / rate.bound for rate in study.rates]
    yield Claim(
        "The rate formula is an upper bound on the mean rate",
        all(rate.simulated.mean - rate.simulated.margin <= rate.bound for rate in study.rates),
        f"The simulated mean is {min(ratios):.1f} to {max(ratios):.1f} times the formula",
    )


def _rises(series: Iterable[SampleMean]) -> bool:
    return all(later.exceeds(earlier) for earlier, later in pairwise(series))


def _span(series: list[SampleMean]) -> str:
    return f"from {series[0].mean:.3f} to {series[-1].mean:.3f}"
