"""The end of every run: certify the policy, give it its status and reason, and make the `Solution`."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats
from dbce_envs.model.coverage import CAVEAT
from dbce_solver.certificate import Certificate
from dbce_solver.certificate.evidence import judged
from dbce_solver.certificate.figures import Temptation
from dbce_solver.certificate.obstacle import in_words, obstacle
from dbce_solver.certificate.preference import on_preference
from dbce_solver.certificate.remarks import on_limits, on_shares
from dbce_solver.certificate.verdict import Status, verdict_on_a_plan
from dbce_solver.chains.dynamics import Dynamics
from dbce_solver.posing.request import Algorithm
from dbce_solver.problem.concept import Concept
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.model import Model
from dbce_solver.requirements import Requirement
from dbce_solver.requirements.parts import IdleRequirementWarning, slips
from dbce_solver.runtime.clock import Clock, Stop, last_of, within
from dbce_solver.runtime.lp import surviving
from dbce_solver.sampling.evidence import Evidence
from dbce_solver.sampling.player import with_bonus
from dbce_solver.search.standing import Entry
from dbce_solver.solution import ConvergenceWarning, Iteration, Settings, Solution
from dbce_solver.solving.advice import USE_THE_TABLE

GRACE = 2.0
"""The seconds for certifying a run that was cut short; or a quarter of the time limit, if that is more."""

STOPS = {"time_limit": "The time limit ended the run.", "interrupted": "The run was interrupted."}


class Draft(NamedTuple):
    """What a method hands in.

    Attributes:
        game: the game that the policy is to be judged in, which is an estimate if there is `evidence`.
        policy: None if the run was stopped before it had any.
        lower_bound, equilibrium_bound: of that game, if they are known already. See `Certificate`.
        remarks: sentences for the reason. Those of `advice` are for a run that ends `unconverged`.
    """

    game: MarkovGame
    settings: Settings
    policy: Floats | None
    stage: str
    stopped: Stop
    history: tuple[Entry, ...] = ()
    lower_bound: float | None = None
    env_steps: int = 0
    evidence: Evidence | None = None
    remarks: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    equilibrium_bound: float | None = None


class Account(NamedTuple):
    """What has been worked out of the policy so far."""

    status: Status = "unconverged"
    sentences: tuple[str, ...] = ("There was no time to check whether the best policy found is an equilibrium.",)
    modified_regret: float | None = None
    history: tuple[Iteration, ...] = ()
    obstacle: Temptation | None = None


def finish(
    draft: Draft, requirement: Requirement | None, algorithm: Algorithm, clock: Clock, stacklevel: int
) -> Solution:
    """If time runs out here too, the policy is kept with what is known of it. `stacklevel` is that of the caller."""
    game, concept = draft.game, Concept.of(draft.settings).in_game(draft.game)
    policy = Dynamics.of(game).any_policy() if draft.policy is None else draft.policy
    certificate = Certificate(
        game,
        policy,
        requirement,
        draft.lower_bound,
        draft.evidence,
        tolerance=draft.settings.tolerance,
        equilibrium_bound=draft.equilibrium_bound,
        concept=concept,
    )
    with within(_seconds_to_certify(draft.stopped, clock)):
        found = last_of(_accounts(certificate, draft, algorithm)).value or Account()

    status = found.status
    reason = " ".join([*found.sentences, *slips(game, requirement), *_remarks(draft, status, algorithm)])
    if status == "unconverged":
        warnings.warn(reason, ConvergenceWarning, stacklevel=stacklevel + 1)
    return Solution(
        certificate=certificate,
        status=status,
        reason=reason,
        algorithm=algorithm.name,
        stage=draft.stage,
        stopped=draft.stopped,
        settings=replace(draft.settings, fine=concept.fine),
        env_steps=draft.env_steps,
        seconds=clock.elapsed(),
        history=found.history,
        bound=algorithm.cap,
        modified_regret=found.modified_regret,
        obstacle=found.obstacle,
        evidence=draft.evidence,
    )


def _accounts(certificate: Certificate, draft: Draft, algorithm: Algorithm) -> Iterator[Account]:
    """Yield the account as it grows, with the most important first."""
    game, tolerance, prefer = draft.game, draft.settings.tolerance, draft.settings.prefer
    concept = Concept.of(certificate)
    if algorithm.is_imposed:
        status, verdict = verdict_on_a_plan(certificate, tolerance)
    else:
        status, verdict = judged(certificate, tolerance, algorithm.cap, draft.evidence)
    yield (found := Account(status, (verdict,)))

    opening = "" if draft.evidence is None else "In the estimated game: "
    limits = _opened(opening, on_limits(certificate, algorithm.is_imposed))
    yield (found := found._replace(sentences=(*limits, verdict)))
    shares = _opened(opening, on_shares(certificate))
    yield (found := found._replace(sentences=(*found.sentences, *shares)))
    if algorithm.bonus is not None:
        regret = _regret(game, with_bonus(game.rewards, algorithm.bonus(game)), certificate.policy, concept)
        yield (found := found._replace(modified_regret=regret))
    for iteration in _iterations(draft, concept):
        yield (found := found._replace(history=(*found.history, iteration)))

    if status == "unconverged" or draft.stopped == "interrupted":
        return
    if prefer is not None and status != "infeasible":
        cap = max(algorithm.enough, certificate.error)
        sentence = opening + on_preference(certificate, prefer, cap, algorithm.is_imposed)
        yield (found := found._replace(sentences=(*found.sentences, sentence)))
    if algorithm.seeks_the_least and not algorithm.is_imposed:
        with surviving("The search for what stands in the way"):
            if in_the_way := obstacle(certificate, tolerance):
                yield found._replace(sentences=(*found.sentences, in_words(in_the_way, concept)), obstacle=in_the_way)


def _opened(opening: str, sentences: list[str]) -> list[str]:
    return [opening + " ".join(sentences)] if sentences else []


def warn_of_slips(game: MarkovGame, requirement: Requirement | None, stacklevel: int) -> None:
    """Of each part of the requirement that asks nothing. `stacklevel` is that of the caller."""
    for words in slips(game, requirement):
        warnings.warn(words, IdleRequirementWarning, stacklevel=stacklevel + 1)


def _seconds_to_certify(stopped: Stop, clock: Clock) -> float:
    if stopped == "interrupted":
        return GRACE
    return max(clock.limit - clock.elapsed(), 0) + max(GRACE, clock.limit / 4)


def _regret(game: MarkovGame, rewards: Floats, policy: Floats, concept: Concept) -> float:
    model = Model.from_tables(Dynamics.of(game), rewards, game.action_counts, concept.kind)
    return float(Incentives(model, policy).regrets.max())


def _iterations(draft: Draft, concept: Concept) -> Iterator[Iteration]:
    truth = Model.of(draft.game, concept.kind)
    for stage, error, known, seconds, env_steps in draft.history:
        regret = known if isinstance(known, float) else float(Incentives(truth, known.toarray()).regrets.max())
        yield Iteration(stage, error, regret, env_steps, seconds)


def _remarks(draft: Draft, status: Status, algorithm: Algorithm) -> Iterator[str]:
    if draft.stopped in STOPS:
        yield STOPS[draft.stopped]
    yield from draft.remarks
    if status == "unconverged" and algorithm.bonus is None:
        yield from draft.advice
        if draft.env_steps and draft.evidence is None:
            yield USE_THE_TABLE
    if draft.game.visits is not None and draft.evidence is None:
        yield CAVEAT
