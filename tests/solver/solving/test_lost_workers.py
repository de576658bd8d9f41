"""A process that dies takes no work with it but its own."""

import os
import warnings
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager

import numpy as np
import oracle
import pytest
from marks import slow_after
from sealed import Sealed

from dbce_envs import Simulator
from dbce_solver import DensityTarget, bench, solve
from dbce_solver.runtime import pools
from dbce_solver.runtime.staff import NoWorkersLeftWarning
from dbce_solver.search import workers

pytestmark = pytest.mark.usefixtures("quick_workers", "short_rounds")

GAME = oracle.random_game("general", 2, (2,), 0)


class Failing:
    """An executor whose job of this `number` ends its process. With `is_noticed`, that is known before the next."""

    def __init__(self, executor, number, is_noticed):
        self._executor, self._left, self._is_noticed = executor, number, is_noticed

    def submit(self, *job):
        self._left -= 1
        if self._left != 0:
            return self._executor.submit(*job)
        fatal = self._executor.submit(os._exit, 1)
        if self._is_noticed:
            fatal.exception()
            return self._executor.submit(*job)
        return fatal


@pytest.mark.parametrize(("number", "is_noticed"), slow_after(1, [(3, False), (1, False), (3, True)]))
def test_the_search_gives_the_same_answer_without_its_workers(number, is_noticed, monkeypatch):
    @contextmanager
    def cores(count):
        with pools.cores(count) as pool:
            yield pool._replace(executor=Failing(pool.executor, number, is_noticed))

    monkeypatch.setattr(workers, "ALONE", 0.02)
    monkeypatch.setattr(workers, "cores", cores)
    game, asked = oracle.random_game("general", 4, (3, 3), 5), DensityTarget(np.arange(4), 0)
    alone = solve(game, asked, effort=0.2)
    with pytest.warns(RuntimeWarning, match="goes on in one process") as caught:
        shared = solve(game, asked, effort=0.2, jobs=2)
    assert len(caught) == 1
    assert shared.stopped == "finished"
    assert np.array_equal(alone.policy, shared.policy)
    assert [entry[:3] for entry in alone.history] == [entry[:3] for entry in shared.history]


@pytest.mark.parametrize("error", [BlockingIOError, MemoryError])
def test_the_search_goes_on_if_no_process_can_start(error, monkeypatch):
    def cores(_):
        raise error

    monkeypatch.setattr(workers, "ALONE", 0.0)
    monkeypatch.setattr(workers, "cores", cores)
    game, asked = oracle.random_game("general", 4, (3, 3), 5), DensityTarget(np.arange(4), 0)
    with pytest.warns(RuntimeWarning, match="goes on in one process"):
        shared = solve(game, asked, effort=0.05, jobs=2)
    assert np.array_equal(shared.policy, solve(game, asked, effort=0.05).policy)


def fatal(folder, deaths, is_due):
    """A simulator whose env ends so many other processes, each once `is_due(its steps)`."""
    here = os.getpid()

    def make():
        env, taken = Sealed(GAME), []
        step = env.step

        def step_or_die(actions):
            assert os.getpid() != here, "This env must not be stepped in the user's own process."
            taken.append(None)
            if is_due(len(taken)):
                for death in range(deaths):
                    try:
                        (folder / f"death {death}").touch(exist_ok=False)
                    except FileExistsError:
                        continue
                    os._exit(1)
            return step(actions)

        env.step = step_or_die
        return env

    return Simulator(make, discount=0.5)


def after_a_policy(folder):
    """When the processes die, and the `progress` that tells them."""
    sign = folder / "has a policy"
    return (lambda _: sign.exists()), (lambda activity, _: activity == "Sampling" or sign.touch())


@pytest.mark.parametrize("step", slow_after(1, [600, 1]))
def test_the_other_processes_take_the_steps_of_one_that_is_lost(step, tmp_path):
    with pytest.warns(RuntimeWarning, match="the others take its steps") as caught:
        solution = solve(fatal(tmp_path, 1, lambda taken: taken == step), max_steps=6000, jobs=2)
    assert len(caught) == 1
    assert (solution.solved, solution.stopped) == (True, "finished")
    assert 0.99 * solution.env_steps <= solution.game.visits.sum() <= solution.env_steps


@pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")
def test_a_run_that_loses_every_process_returns_its_policy(tmp_path):
    is_due, progress = after_a_policy(tmp_path)
    with pytest.warns(NoWorkersLeftWarning, match="best policy so far"):
        solution = solve(fatal(tmp_path, 2, is_due), max_steps=20_000, jobs=2, progress=progress)
    assert solution.stopped == "interrupted"
    assert solution.stage != "start"
    assert solution.env_steps > 0


@pytest.mark.slow
def test_an_env_that_runs_in_no_process_is_an_error(tmp_path):
    with pytest.raises(BrokenExecutor):
        solve(fatal(tmp_path, 2, lambda _: True), jobs=2)


def test_a_run_that_loses_every_process_does_not_end_a_sweep():
    def deserted(*_):
        def progress(*_):
            warnings.warn("Every worker process was lost.", NoWorkersLeftWarning, stacklevel=1)
            raise KeyboardInterrupt

        return solve(GAME, progress=progress)

    (run,) = bench.compare({"task": (GAME, None)}, [deserted], seeds=1, jobs=1)
    assert run.failed
    assert "Every worker process was lost" in run.reason


def closing_workers(cluster, count):
    """A `progress` that takes workers from the cluster once there is a policy."""
    doomed = list(cluster.workers.values())[:count]

    def progress(activity, _):
        while activity != "Sampling" and doomed:
            cluster.sync(doomed.pop().close)

    return progress


def test_a_cluster_goes_on_without_a_worker(cluster):
    options = {"scheduler": cluster.scheduler_address, "progress": closing_workers(cluster, 1)}
    with pytest.warns(RuntimeWarning, match="the rest of the cluster"):
        solution = solve(Simulator(lambda: Sealed(GAME), discount=0.5), max_steps=6000, **options)
    assert (solution.solved, solution.stopped) == (True, "finished")


@pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")
def test_a_cluster_with_no_workers_left_is_not_waited_for(cluster):
    options = {"scheduler": cluster.scheduler_address, "progress": closing_workers(cluster, 2)}
    with pytest.warns(NoWorkersLeftWarning, match="no workers left"):
        solution = solve(Simulator(lambda: Sealed(GAME), discount=0.5), max_steps=20_000, **options)
    assert solution.stopped == "interrupted"
    assert solution.stage != "start"
