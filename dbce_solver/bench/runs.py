"""One run: a method on a task with a seed, scored by the certificate whatever the method claims."""

import math
import threading
import time
import traceback
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dbce_envs import Simulator
from dbce_solver.bench.entries import Contender, Task, call
from dbce_solver.bench.identity import versions
from dbce_solver.certificate import Certificate
from dbce_solver.certificate.evidence import judged
from dbce_solver.certificate.remarks import on_limits
from dbce_solver.certificate.verdict import verdict_on_a_plan
from dbce_solver.play.certifying import certify
from dbce_solver.problem.concept import Concept
from dbce_solver.runtime.blas import one_blas_thread
from dbce_solver.runtime.staff import NoWorkersLeftWarning
from dbce_solver.solution import ConvergenceWarning, Iteration, Solution
from dbce_solver.solving.methods import METHODS

TOLERANCE = METHODS["sampled"].tolerance
"""At which a game's policies are judged. Any of them may come from samples."""

_FIGURES = "error lower_bound max_regret relative_regret max_reg max_bf welfare"
_OWN = "modified_regret history"

_ONE_AT_A_TIME = threading.RLock()  # warning filters belong to the whole process


@dataclass(frozen=True, repr=False)
class Run:
    """One line of a results file. A figure that the run does not have, or that is infinite, is None.

    Attributes:
        status: as a `Solution` has it, but at one tolerance for all runs. It is `"failed"` if the method raised an
            error or took its process down.
        reason: the status in a sentence, or the error.
        error, lower_bound, max_regret, relative_regret, max_reg, max_bf: the certificate's, on the task's own game.
        modified_regret: for reward modification, the regret in the modified game.
        welfare: the sum of the agents' values from the start.
        seconds: the time that the method took.
        warnings: those that the method gave.
        traceback: of the error, if the run failed. It and all times play no part in `==`.
        settings: what identifies the `"task"` and the `"method"`, and the options that the `"solver"` used.
        versions: of Python and the packages.
        error_low, error_high, regret_bound: on a `Simulator`, the 95% bounds. Its other figures are estimates.
        equilibrium, fine: what the status and the regrets are about.
    """

    task: str
    method: str
    seed: int
    status: str
    reason: str
    error: float | None = None
    lower_bound: float | None = None
    max_regret: float | None = None
    relative_regret: float | None = None
    max_reg: float | None = None
    max_bf: float | None = None
    modified_regret: float | None = None
    welfare: float | None = None
    env_steps: int | None = None
    seconds: float | None = None
    warnings: list[str] = field(default_factory=list)
    traceback: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    policy: list[list[float]] | None = None
    history: tuple[Iteration, ...] = ()
    error_low: float | None = None
    error_high: float | None = None
    regret_bound: float | None = None
    equilibrium: str = "correlated"
    fine: float | tuple[float, ...] = 0.0

    @property
    def key(self) -> tuple[str, str, int]:
        return self.task, self.method, self.seed

    @property
    def failed(self) -> bool:
        return self.status == "failed"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Run) and self._repeatable() == other._repeatable()

    def __repr__(self) -> str:
        return f"Run({self.task!r}, {self.method!r}, seed={self.seed}, status={self.status!r}, error={self.error})"

    def _repeatable(self) -> dict[str, Any]:
        history = [entry._replace(seconds=0.0) for entry in self.history]
        return vars(self) | {"seconds": None, "traceback": "", "history": history}


class Job(NamedTuple):
    """A run that is still to be made. `concept` has the sweep's `equilibrium` and `fine`, if it was given them."""

    key: tuple[str, str, int]
    task: Task
    method: Contender
    settings: dict[str, Any]
    concept: dict[str, Any]

    def failure(self, error: BaseException, reason: str = "") -> Run:
        reason, details = reason or f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error))
        return Run(*self.key, "failed", reason, traceback=details, settings=self.settings, versions=versions())


def execute(job: Job) -> Run:
    """Make the run. Only Ctrl-C gets out as an exception."""
    limit: Any = threadpool_limits  # for the libraries that a user's method brings
    with _ONE_AT_A_TIME, one_blas_thread(), limit(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ConvergenceWarning)  # the status says the same
        warnings.simplefilter("ignore", ResourceWarning)  # comes whenever the garbage collector runs
        try:
            start = time.perf_counter()
            answer = call(job.method, job.task, job.key[2])
            for warning in caught:
                if isinstance(warning.message, NoWorkersLeftWarning):  # that run was interrupted, but not by the user
                    raise warning.message
            figures: dict[str, Any] = {"seconds": time.perf_counter() - start, "settings": job.settings}
            figures |= _scored(job, answer)
        except (Exception, SystemExit) as error:
            return job.failure(error)
    said = list(dict.fromkeys(str(warning.message) for warning in caught))
    return Run(*job.key, **figures, warnings=said, versions=versions())


def _scored(job: Job, answer: Any) -> dict[str, Any]:
    requirement, solution = job.task.requirement, answer if isinstance(answer, Solution) else None
    if solution is not None and solution.stopped == "interrupted":
        raise KeyboardInterrupt  # `solve` caught it, but half a run is no result
    if answer is None:
        raise TypeError("The method returned None, and must return a Solution or a policy.")
    proof = _certificate(job, answer)
    numbers = {key: getattr(proof, key) for key in _FIGURES.split()}
    if proof.evidence is not None:
        low, high = proof.evidence.error_interval
        numbers |= {"error_low": low, "error_high": high, "regret_bound": proof.evidence.regret_bound}
    figures: dict[str, Any] = {key: number if math.isfinite(number) else None for key, number in numbers.items()}
    figures |= {"policy": proof.policy.tolist(), **Concept.of(proof)._asdict()}
    if solution is not None:
        figures["env_steps"] = solution.env_steps
        fine = np.array(solution.fine).tolist()  # a list, as a file would give it back
        figures["settings"] = job.settings | {"solver": vars(solution.settings) | {"fine": fine}}
    # What a solution says of another game, requirement or kind of equilibrium does not hold for this task.
    is_of_the_task = solution is not None and solution.game is proof.game and solution.requirement == requirement
    if solution is not None and is_of_the_task and Concept.of(solution) == Concept.of(proof):
        return figures | _verdict(proof, solution) | {key: getattr(solution, key) for key in _OWN.split()}
    return figures | _verdict(proof, None)


def _verdict(proof: Certificate, solution: Solution | None) -> dict[str, str]:
    """Every policy is held to one tolerance, whatever form it comes in. A solution keeps its words if they agree."""
    tolerance = (proof.evidence and proof.evidence.tolerance) or TOLERANCE
    if solution is not None and solution.status == "imposed":
        status, reason = verdict_on_a_plan(proof, tolerance)
    else:
        status, reason = judged(proof, tolerance, None if solution is None else solution.bound, proof.evidence)
    if solution is not None and solution.status == status:
        return {"status": status, "reason": solution.reason}
    sentences = [*on_limits(proof), reason]
    if status in ("optimal", "equilibrium") and not proof.is_equilibrium():
        sentences.append(f"That holds at the comparison's tolerance of {tolerance:g}, but not at {proof.tolerance:g}.")
    return {"status": status, "reason": " ".join(sentences)}


def _certificate(job: Job, answer: Any) -> Certificate:
    """A simulator is stepped for it, unless the answer has been tested against this requirement already."""
    source, requirement = job.task
    given = answer.certificate if isinstance(answer, Solution) else answer
    is_tested = isinstance(given, Certificate) and given.evidence is not None and given.requirement == requirement
    if isinstance(source, Simulator) and is_tested:
        concept = Concept.of(given)
        if concept._replace(**job.concept).in_game(given.game) == concept:
            return given
    return certify(source, given, requirement, seed=job.key[2], **job.concept)
