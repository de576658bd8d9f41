"""Sweeps in other processes: joblib, a real Dask cluster, a crash and a kill."""

import os
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from dbce_solver import bench
from dbce_solver.cli import app

METHODS = """
import os, time
import numpy as np

def dice(game, requirement, seed):
    if seed == 2 and os.environ.get("HANG"):
        time.sleep(600)
    return np.random.default_rng(seed).dirichlet(np.ones(game.n_joint_actions), game.n_states)
"""


def sweep(**options):
    def dice(game, requirement, seed):
        return np.random.default_rng(seed).dirichlet(np.ones(game.n_joint_actions), game.n_states)

    def faulty(game, requirement, seed):
        raise ArithmeticError(seed)

    methods = {"sampled": bench.method("sampled", max_steps=1000, refine=False), "dice": dice, "faulty": faulty}
    return bench.compare(bench.tasks_of("fair_gamble"), methods, seeds=2, **options)


@pytest.fixture(scope="module")
def in_one_process():
    results = sweep(jobs=1)
    assert [run.method for run in results if run.failed] == ["faulty"] * 6
    return results


@pytest.mark.slow
def test_two_processes_give_the_results_of_one(in_one_process, tmp_path):
    assert sweep(jobs=2, path=tmp_path / "r.jsonl") == in_one_process == bench.read(tmp_path / "r.jsonl")


def test_a_dask_cluster_gives_the_results_of_one_process(in_one_process, cluster, tmp_path):
    results = sweep(scheduler=cluster.scheduler_address, path=tmp_path / "r.jsonl")
    assert sum(worker.state.executed_count for worker in cluster.workers.values()) >= len(results)
    with pytest.raises(ValueError, match="not both"):
        sweep(scheduler=cluster.scheduler_address, jobs=2)
    assert results == in_one_process == bench.read(tmp_path / "r.jsonl")


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.usefixtures("quick_workers")
def test_a_method_that_cannot_be_pickled_fails_alone(on_cluster, request):
    lock = threading.Lock()
    methods = {"stuck": lambda game, requirement, seed: lock, "fine": lambda *_, seed: np.full((4, 9), 1 / 9)}
    where = {"scheduler": request.getfixturevalue("cluster").scheduler_address} if on_cluster else {"jobs": 2}
    results = bench.compare(bench.tasks_of("fair_gamble"), methods, seeds=1, **where)
    assert [run.failed for run in results] == [True, False] * 3
    assert "did not reach a worker" in next(iter(results)).reason


def test_a_cancelled_run_fails_alone(cluster, monkeypatch):
    from distributed import Client

    submit = Client.submit

    def cancelling(client, function, **options):
        if function.args[0].key != ("fair_gamble/safety", "dice", 1):
            return submit(client, function, **options)
        future = submit(client, function, **options, resources={"that no worker has": 1})
        future.cancel()
        return future

    monkeypatch.setattr(Client, "submit", cancelling)
    failed = [run for run in sweep(scheduler=cluster.scheduler_address) if run.failed and run.method != "faulty"]
    assert [run.key for run in failed] == [("fair_gamble/safety", "dice", 1)]
    assert "cancelled" in failed[0].reason


@pytest.mark.usefixtures("quick_workers")
def test_a_run_that_takes_its_process_down_fails_alone():
    def crashing(game, requirement, seed):
        return os._exit(1) if seed == 0 else np.full((4, 9), 1 / 9)

    tasks = {"t": bench.tasks_of("fair_gamble")["fair_gamble/safety"]}
    results = list(bench.compare(tasks, [crashing], seeds=6, jobs=2))
    assert [run.failed for run in results] == [True] + [False] * 5
    assert "took its process down" in results[0].reason


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.usefixtures("quick_workers")
def test_a_killed_sweep_resumes_to_the_results_of_one_that_ran_through(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(METHODS)
    flags = "bench fair_gamble --task safety --method sampled --method mine.py:dice --max-steps 1000 --seeds 4 --jobs 2"
    command = [sys.executable, "-c", "from dbce_solver.cli import main; main()", *flags.split(), "--out"]
    killed, through = tmp_path / "killed.jsonl", tmp_path / "through.jsonl"
    with subprocess.Popen([*command, killed], env=os.environ | {"HANG": "1"}) as process:
        try:
            deadline = time.monotonic() + 120
            while not killed.exists() or killed.read_bytes().count(b"\n") < 7:
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.05)
            workers = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()
    assert len(workers) >= 2
    while any(map(is_alive, workers)):  # one is in the middle of a run, and one is idle
        assert time.monotonic() < deadline
        time.sleep(0.05)
    *whole, last = killed.read_bytes().splitlines(keepends=True)
    killed.write_bytes(b"".join(whole) + last[: len(last) // 2])  # as if the kill had come in the middle of a write

    for file in (killed, through):
        assert CliRunner().invoke(app, [*flags.split(), "--out", str(file)]).exit_code == 0
    assert killed.read_bytes().startswith(b"".join(whole))
    assert killed.read_bytes().count(b"\n") == 8
    assert bench.read(killed) == bench.read(through)
