"""The report's sections: what was run, beside its table and plot."""

from functools import partial

from sbs_emulator.experiments import figures
from sbs_emulator.experiments.claims import Claim
from sbs_emulator.experiments.comparison import CELLS, NETWORKS, Comparison
from sbs_emulator.experiments.deviation import PATHS
from sbs_emulator.experiments.study import USERS, Study
from sbs_emulator.reports.report import Section

TITLE = "Mean-Field Game-Theoretic Edge Caching, rerun"
CAVEAT = (
    "The paper gives no terminal cost, and without one the best policy is never to cache. "
    "Every gain depends on the one chosen; Q^2 is the default."
)


def headline_table(comparisons: list[Comparison]) -> list[list[str]]:
    rows = [["against the baseline", "less cost", "less overlap", "less loss from misprediction"]]
    rows.append(["the paper reports", "24%", "42%", "50%"])
    for point in comparisons:
        cuts = point.cost_reduction, point.overlap_reduction, point.misprediction_reduction
        rows.append([f"terminal cost {point.variant.terminal_cost}", *(f"{cut:.1%}" for cut in cuts)])
    return rows


def sections(study: Study, claims: list[Claim], seed: int) -> list[Section]:
    costs = {name: score.cost.mean for name, score in study.reference.informed.items()}
    verdicts = [[claim.claim, "yes" if claim.holds else "NO", claim.evidence] for claim in claims]
    return [
        Section(
            "The headline figures",
            "The experiments of Kim, Park, Bennis, Kim and Debbah (arXiv:2101.00341). The reference scenario "
            "has 0.0001 users and 0.03 cells per m², popularity that starts at its mean of 0.3, and "
            f"remaining storage Q(0) near 0.7. In each of {NETWORKS} independent networks, {CELLS} cells run "
            f"saved tables through the agent's control law (seed {seed}). Intervals are 95% and cover "
            f"sampling error only.\n\n{CAVEAT} A negative figure means that the baseline does better. "
            f"Never caching costs {costs['never']:.3f} here, the baseline {costs['baseline']:.3f} and the "
            f"mean-field policy {costs['mean field']:.3f}.",
            headline_table(study.by_terminal_cost),
        ),
        Section(
            "The paper's claims",
            f"{sum(claim.holds for claim in claims)} of {len(claims)} hold with the default terminal cost.",
            [["claim", "holds", "measured"], *verdicts],
        ),
        Section(
            "The policy over time and storage",
            "Popularity is static. Above the black line, p* exceeds the popularity.",
            figure=partial(figures.policy, study),
        ),
        Section(
            "The mean field",
            "The density of remaining storage under static popularity. The first two rows take the user "
            "density from the paper's table, and the last from its figure's caption.",
            figure=partial(figures.mean_field, study),
        ),
        Section(
            "Iterations against cell density",
            "The solver stops when a cell could save no more than a millionth by deviating. The paper gives "
            "no stopping rule, so only the trend is comparable.",
            figure=partial(figures.iterations, study),
        ),
        Section(
            "Cost against user density",
            "Lines accumulate the running cost, and the dot at the end adds the terminal cost.",
            [
                ["total cost at", *study.reference.informed],
                *(
                    [f"{c.variant.user_density:g} users/m²", *(f"{s.cost:.3f}" for s in c.informed.values())]
                    for c in study.by_user_density
                ),
            ],
            partial(figures.cost_by_user_density, study),
        ),
        Section(
            "Cost with perfect and imperfect popularity",
            "Misinformed cells believe that popularity is 0.2 higher than it is. They keep their tables, and "
            "pay at the true popularity. The dots add the terminal cost.",
            figure=partial(figures.cost_with_misprediction, study),
        ),
        Section(
            "The cost of misprediction against cell density",
            "Denser cells have more neighbours, and also a higher radio rate.",
            figure=partial(figures.increase_by_cell_density, study),
        ),
        Section(
            "Overlap against initial popularity",
            "The integral of the overlap I over the integral of the storage in use.",
            figure=partial(figures.overlap_by_popularity, study),
        ),
        Section(
            "What one of N cells gains by deviating",
            "The other cells keep to the saved table. With foresight, the deviator knows the whole path of "
            "the overlap that they will cause, and solves its HJB equation for that path: no real strategy "
            "gains more. Reacting to the present overlap alone is a real strategy. The best response lies "
            f"between the two. Each point averages {PATHS} paths.\n\nCoupling is the number of neighbours "
            "over the number of equally popular contents; the left panel is the reference scenario. The "
            "curves level off where the solver's grid and tolerance, not N, limit the accuracy.",
            figure=partial(figures.deviation, study),
        ),
        Section(
            "The radio rate against the paper's bound",
            f"Each point is the mean of {USERS:,} users of Poisson networks with path loss, fading and "
            "dormant cells; a user with no cell in range counts as 0. The formula charges every user an "
            "average interference, but few simulated users have any active interferer in range. The other "
            "experiments use the formula's rate, as the paper does.",
            figure=partial(figures.rate, study),
        ),
    ]
