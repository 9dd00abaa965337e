"""The sweeps of `sbs-emulate paper` on a real Dask scheduler with a worker process."""

import msgspec
import numpy as np

from sbs_emulator.experiments import study
from tests.clusters import loopback_cluster


def test_every_sweep_gives_on_a_cluster_what_it_gives_here(monkeypatch, tmp_path):
    first_of_each = {name: tasks[:1] for name, tasks in study._sweeps(seed=3).items()}
    monkeypatch.setattr(study, "_sweeps", lambda seed: first_of_each)

    def results(scheduler):
        found = study.run_study(3, 1, scheduler, lambda done, total: None)
        return msgspec.to_builtins(found, enc_hook=np.ndarray.tolist)

    with loopback_cluster(tmp_path, workers=1) as cluster:
        remote = results(cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == len(first_of_each)
    assert remote == results(None)
