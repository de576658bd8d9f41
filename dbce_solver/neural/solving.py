"""`neural.solve`: learn a mediator, and then measure it in a trial."""

from typing import Any

from dbce_solver.neural.advisers import ByNetwork
from dbce_solver.neural.conduct import Conduct
from dbce_solver.neural.dbcpi import dbcpi
from dbce_solver.neural.measuring import measured
from dbce_solver.neural.results import Solution
from dbce_solver.neural.run import Arguments, running
from dbce_solver.neural.settings import Settings
from dbce_solver.neural.trial import trials
from dbce_solver.problem.concept import Fine
from dbce_solver.requirements import Asked
from dbce_solver.runtime.clock import Progress, last_of
from dbce_solver.sources import Source

MOST_JOINT_ACTIONS = 4096
"""The networks have an output for each."""

LEARNING_SHARE = 0.85
"""Of the steps and of the time. The trial has the rest."""


def solve(
    simulator: Source,
    requirement: Asked = None,
    *,
    fine: Fine = 0.0,
    max_steps: int = 200_000,
    seed: int | None = 0,
    time_limit: float | None = None,
    progress: Progress | bool | None = None,
    device: Any = "cpu",
    jobs: int | None = None,
    scheduler: str | None = None,
    settings: Settings | None = None,
) -> Solution:
    """Learn a mediator by DBCPI with networks. It seeks advice that nobody wants to disobey, with the least error.

    Between equal errors it favours welfare. Nothing is proved of the result, so give it to `assess`.
    Ctrl-C returns the policy so far.

    Args:
        simulator: a `Simulator` whose state is made of numbers, and need not be finite; or a game. The agents may have
            up to 4,096 joint actions.
        requirement: as for `dbce_solver.solve`, on labels, costs and returns. A `DensityFunction` must be convex.
        fine: what an agent pays on each step on which it disobeys: one number, or one for each agent.
        max_steps: of the whole run, and at least 1,000. The last 15% are a trial that measures the policy.
        seed: None draws one. If `reset(seed=...)` seeds the env and no time limit presses, the same one gives the same
            policy on one installation, whatever the `jobs`.
        time_limit: in seconds. If the steps would take longer, learning settles on fewer.
        progress: True shows a bar. A function is told the activity and the share of it that is done.
        device: where PyTorch trains the networks, such as `"cuda"`. The envs and the result's policy use the CPU.
        jobs: the processes that step the envs. They need a `Simulator` that is given a function.
        scheduler: the address of a Dask cluster to do that instead.
        settings: of the networks.
    """
    arguments = Arguments(fine, max_steps, seed, time_limit, progress, device, jobs, scheduler, settings)
    with running(simulator, requirement, arguments, MOST_JOINT_ACTIONS) as run:
        with run.clock.deadline():
            learned, stopped = last_of(dbcpi(run, run.schedule(LEARNING_SHARE, LEARNING_SHARE * run.seconds_left)))
            if learned is None:  # there was not yet even a first policy
                raise KeyboardInterrupt
            trial = None
            if stopped == "finished":
                trial, stopped = last_of(trials(run, [Conduct(ByNetwork(learned.policy), 0.0)]))
        stopped = "time_limit" if stopped == "finished" and learned.is_hurried else stopped
        figures = measured(run, trial.episodes[0] if trial else None, stopped)
        return Solution(**figures, policy=learned.policy, curve=learned.curve, settings=run.settings)
