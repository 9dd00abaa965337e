"""`sbs-emulate paper`."""

from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from typer import Option

from sbs_agent import console
from sbs_agent.console import JsonFlag
from sbs_emulator.experiments import page
from sbs_emulator.experiments.claims import check_claims
from sbs_emulator.experiments.study import run_study
from sbs_emulator.report import make_folder, write_report


def paper(
    output: Annotated[Path, Option(help="The folder for report.html and report.json.")] = Path("out/paper"),
    as_json: JsonFlag = False,
    jobs: Annotated[int, Option(min=1, max=1024, help="Local worker processes.")] = 1,
    scheduler: Annotated[str | None, Option(help="Run on the Dask scheduler at this address.")] = None,
    seed: Annotated[int, Option(min=0, max=2**63 - 1, help="Seeds every simulation.")] = 0,
) -> None:
    """Rerun the paper's experiments and check its claims."""
    make_folder(output)
    with console.progress_bar("Running the experiments") as progress:
        study = run_study(seed, jobs, scheduler, progress)
    claims = check_claims(study)
    reference = study.reference
    headline = {
        "cost_reduction": reference.cost_reduction,
        "overlap_reduction": reference.overlap_reduction,
        "misprediction_reduction": reference.misprediction_reduction,
    }
    summary = {name: estimate.mean for name, estimate in headline.items()} | {
        "margins": {name: estimate.margin for name, estimate in headline.items()},
        "terminal_cost": reference.variant.terminal_cost,
        "seed": seed,
        "claims": msgspec.to_builtins(claims),
    }
    data = summary | {"experiments": msgspec.to_builtins(study, enc_hook=np.ndarray.tolist)}
    path = write_report(output, page.TITLE, page.sections(study, claims, seed), data)
    if as_json:
        console.print_json(summary)
        return
    console.print_table(page.headline_table(study))
    print(f"\n{page.CAVEAT}\n")
    for claim in claims:
        if not claim.holds:
            print(f"Does not hold: {claim.claim}. {claim.evidence}.")
    print(f"\nWrote {console.printable(str(path))}")
