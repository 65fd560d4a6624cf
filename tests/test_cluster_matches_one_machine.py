import json
import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import switchsde as sw
from references import experiments
from switchsde._app.cli import main
from switchsde._fitting import cluster as _cluster
from switchsde._simulation.scenarios import SCENARIOS
from test_batches_survive_and_resume import MODEL, wait_for, write

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    """A scheduler and three worker processes on loopback. A worker that is killed stays dead."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with distributed.LocalCluster(n_workers=0, scheduler_port=0, **local) as cluster:
        code = (
            "import asyncio, sys, distributed\n"
            "async def work():\n"
            "    async with distributed.Worker(sys.argv[1], host='127.0.0.1', nthreads=1,\n"
            "                                  dashboard_address='127.0.0.1:0') as worker:\n"
            "        await worker.finished()\n"
            "asyncio.run(work())"
        )
        command = [sys.executable, "-c", code, cluster.scheduler_address]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(3)]
        try:
            with distributed.Client(cluster, set_as_default=False) as client:
                client.wait_for_workers(3, timeout=120)
                yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def processes(client):
    return {address: psutil.Process(pid) for address, pid in client.run(os.getpid).items()}


def test_a_joint_fit_outlives_a_worker_that_holds_its_data(client, monkeypatch):
    recordings = [SCENARIOS["slow-filter"].run(seed, 9000).recording for seed in range(5)]
    workers, passes, plain = processes(client), [], _cluster.ClusterSamples.map

    def killing(self, task):
        passes.append(len(self._held))
        if len(passes) == 3:
            (holder, *_) = client.who_has(self._held[:1])[self._held[0].key]
            workers[holder].kill()
        return plain(self, task)

    monkeypatch.setattr(_cluster.ClusterSamples, "map", killing)
    spread, alone = sw.fit(recordings, start=MODEL, client=client), sw.fit(recordings, start=MODEL)
    assert len(passes) > 3
    assert passes[0] > 1
    assert len(client.nthreads()) == len(workers) - 1
    assert spread.converged
    assert spread.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-2)
    np.testing.assert_allclose(spread.model.rates, alone.model.rates, rtol=1e-3)
    np.testing.assert_allclose(spread.standard_errors["rates"], alone.standard_errors["rates"], rtol=1e-2)
    wait_for(lambda: not any(client.has_what().values()))


def test_a_batch_outlives_a_worker_killed_in_the_middle_of_a_file(client, tmp_path, capsys):
    files = [str(write(tmp_path / f"{seed}.csv", seed, 600)) for seed in range(2)]
    workers, address = processes(client), client.scheduler.address
    flags = ["--modes", "2", "--out", str(tmp_path / "out"), "--no-report", "--json", "--scheduler", address]
    with ThreadPoolExecutor() as thread:
        killed = thread.submit(
            lambda: wait_for(lambda: [w for w in workers.values() if w.children()])[0].kill()
        )
        assert main(["batch", *files, str(tmp_path / "absent.csv"), *flags]) == 1
        killed.result()
    assert len(client.nthreads()) == len(workers) - 1
    rows = json.loads(capsys.readouterr().out)["table"]
    assert [row["status"] for row in rows] == ["done", "done", "failed"]
    assert rows[1]["rate 0 -> 1"] == sw.fit(sw.read(files[1]), 2).model.rates[0, 1]


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sw.InputError, match=r"pip install 'switchsde\[dask\]'"):
        sw.fit(SCENARIOS["noisy"].run(0, 200).recording, 2, client=object())


def test_what_is_no_client_is_refused():
    with pytest.raises(sw.InputError, match="Dask client or the address"):
        sw.fit(SCENARIOS["noisy"].run(0, 200).recording, 2, client=4)


def test_lags_conditions_and_gains_are_learned_on_the_workers(client):
    series = [
        experiments.patch(1, (300 * c, 300), 6000, c, step=1 + c / 10)[0].replace(conditions={"c": c})
        for c in (1, 2, 3)
    ]
    options = {"scheme": sw.Scheme(2, depends={"0 -> 1": "c"}), "per_recording": "gain"}
    spread, alone = sw.fit(series, client=client, **options), sw.fit(series, **options)
    assert spread.model.n_lags == alone.model.n_lags > 0
    np.testing.assert_allclose(spread.model.rates, alone.model.rates, rtol=1e-2)
    np.testing.assert_allclose(spread.models[2].levels, alone.models[2].levels, atol=1e-2)
