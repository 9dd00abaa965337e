"""`sbs-emulate paper`."""

import signal
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
from typer import Option

from sbs_agent.ui import console
from sbs_agent.ui.console import JsonFlag
from sbs_emulator.experiments import page
from sbs_emulator.experiments.agents import NETWORKS, compare_through_agents
from sbs_emulator.experiments.claims import check_claims
from sbs_emulator.experiments.comparison import Comparison
from sbs_emulator.experiments.study import run_study
from sbs_emulator.reports.report import Section, make_folder, write_report


def paper(
    output: Annotated[Path, Option(help="The folder for report.html and report.json.")] = Path("out/paper"),
    as_json: JsonFlag = False,
    jobs: Annotated[int, Option(min=1, max=1024, help="Local worker processes.")] = 1,
    scheduler: Annotated[str | None, Option(help="Run on the Dask scheduler at this address.")] = None,
    seed: Annotated[int, Option(min=0, max=2**63 - 1, help="Seeds every simulation.")] = 0,
    agents: Annotated[
        int | None,
        Option(
            min=2, max=64, metavar="N", help="Play only the reference scenario, through N agent processes."
        ),
    ] = None,
) -> None:
    """Rerun the paper's experiments and check its claims."""
    make_folder(output)
    if agents:
        return _through_agents(agents, seed, output, as_json)
    with console.progress_bar("Running the experiments") as progress:
        study = run_study(seed, jobs, scheduler, progress)
    claims = check_claims(study)
    summary = _summary(study.reference, seed) | {"claims": msgspec.to_builtins(claims)}
    data = summary | {"experiments": msgspec.to_builtins(study, enc_hook=np.ndarray.tolist)}
    path = write_report(output, page.TITLE, page.sections(study, claims, seed), data)
    if as_json:
        return console.print_json(summary)
    console.print_table(page.headline_table(study.by_terminal_cost))
    print(f"\n{page.CAVEAT}\n")
    for claim in claims:
        if not claim.holds:
            print(f"Does not hold: {claim.claim}. {claim.evidence}.")
    return print(f"\nWrote {console.printable(str(path))}")


def _through_agents(agents: int, seed: int, output: Path, as_json: bool) -> None:
    console.exit_on(signal.SIGHUP)  # The agents would outlive it.
    with console.progress_bar(f"Playing the reference scenario through {agents} agents", pulsing=True):
        reference = compare_through_agents(agents, seed)
    summary = _summary(reference, seed) | {"claims": [], "agents": agents}
    table = page.headline_table([reference])
    story = (
        f"In each of {NETWORKS} independent networks, {agents} cells sent their probed popularity, storage "
        f"and rate to {agents} agent processes over ZeroMQ, and did as they were told."
    )
    section = Section("The headline figures", f"{story}\n\n{page.CAVEAT}", table)
    path = write_report(output, page.TITLE, [section], summary)
    if as_json:
        return console.print_json(summary)
    console.print_table(table)
    return print(f"\n{story}\n\n{page.CAVEAT}\n\nWrote {console.printable(str(path))}")


def _summary(reference: Comparison, seed: int) -> dict[str, Any]:
    headline = {
        "cost_reduction": reference.cost_reduction,
        "overlap_reduction": reference.overlap_reduction,
        "misprediction_reduction": reference.misprediction_reduction,
    }
    return {name: estimate.mean for name, estimate in headline.items()} | {
        "margins": {name: estimate.margin for name, estimate in headline.items()},
        "terminal_cost": reference.variant.terminal_cost,
        "seed": seed,
    }
