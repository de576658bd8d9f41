"""`certify`: the truth about any policy, from a game's table or from an env's steps."""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dbce_envs import Simulator
from dbce_envs.importers.wrappers import doubtful_wrappers
from dbce_envs.model.checks import Floats, whole_number
from dbce_solver.certificate import Certificate
from dbce_solver.certificate.figures import IGNORES_WRAPPERS
from dbce_solver.play.joint import OwnPolicies, are_own_policies, joint_policy
from dbce_solver.play.mediated import MediatedGame, MediatedSimulator, mediator_in
from dbce_solver.play.mediator import Policy, generator
from dbce_solver.play.networked import table_of
from dbce_solver.play.trained import (
    advised_in_estimate,
    advised_in_game,
    functions_of,
    joint_in_estimate,
    own_in_estimate,
)
from dbce_solver.play.watching import Watcher
from dbce_solver.posing.request import Posed
from dbce_solver.problem.advice import Advised
from dbce_solver.problem.concept import Concept, Equilibrium, Fine
from dbce_solver.requirements import Asked, Requirement, as_requirement
from dbce_solver.requirements.parts import check_totals
from dbce_solver.runtime.clock import Clock
from dbce_solver.sampling.choice import Choice
from dbce_solver.sampling.evidence import LEARNED_TOLERANCE
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.learning import learn
from dbce_solver.sampling.quota import Quota
from dbce_solver.sampling.remarks import alarms, remarks
from dbce_solver.sampling.samplers import Walks
from dbce_solver.sources import Source, game_of, warn_of_unseen

PLAINLY = 5
"""A policy that breaks so many times the tolerance in the estimate is no equilibrium, however many steps follow."""


def certify(
    source: Source,
    policy: Policy | OwnPolicies,
    requirement: Asked = None,
    *,
    equilibrium: Equilibrium | None = None,
    fine: Fine | None = None,
    max_steps: int | None = None,
    seed: int | None = 0,
) -> Certificate:
    """Score a policy, whoever made it.

    A game, or an env that plays one, is read from its table, and the figures are exact. A `Simulator` is stepped. The
    figures are then those of an estimate, and `error_interval` and `regret_bound` hold for the env itself.

    Args:
        source: a game, an env or a `Simulator`. In an env from `mediated`, the agents know what they were told.
        policy: a joint policy (an `(S, A)` array, a `Solution` or `"random"`), or each agent's own, as for
            `joint_policy`. In a simulator, that is a function of a batch of the observations that the env gives it.
        requirement: what is asked of the density.
        equilibrium, fine: as for `solve`. By default they are those of a `Solution` or `Certificate` that is given as
            the policy, and otherwise `"correlated"` and 0. Agents in a mediated env take only that default.
        max_steps: the most steps to take in a simulator. By default a million.
        seed: of those steps. None draws one.
    """
    asked, rng = as_requirement(requirement), generator(seed)
    cap = None if max_steps is None else whole_number("max_steps", max_steps, 1)
    mediator = mediator_in(source)
    concept = Concept.of(policy).but(equilibrium, fine)
    is_advised = (mediator is not None and are_own_policies(policy)) or getattr(policy, "advised", None) is not None
    if is_advised and not concept.is_plain:
        raise ValueError(
            f"Agents in a mediated env hear the advice and answer it as they please, so they cannot be judged as a "
            f"{concept}. For that, certify the joint policy that results: certify(game, certificate.policy, ...)."
        )
    if mediator and len(doubtful_wrappers(source)) > len(doubtful_wrappers(mediator)):
        warnings.warn("certify cannot see a wrapper around the mediated env, which may change the game.", stacklevel=2)
    if isinstance(mediator, MediatedSimulator):
        source = mediator.simulator
    if isinstance(source, Simulator):
        with closing(Watcher(source)) as watcher:
            return _by_steps(watcher, _Trained(_reader(policy, mediator, watcher), asked, concept), cap, rng)
    game = game_of(source)
    check_totals(game, asked)
    warn_of_unseen(mediator.env if mediator else source, IGNORES_WRAPPERS, 2)
    if not are_own_policies(policy):
        return Certificate(
            game, table_of(game, policy), asked, advised=getattr(policy, "advised", None), concept=concept
        )
    if isinstance(mediator, MediatedGame):
        advised = advised_in_game(mediator, functions_of(game.agent_names, policy))
        return Certificate(game, advised.played(), asked, advised=advised)
    return Certificate(game, joint_policy(source, policy), asked, concept=concept)


@dataclass(frozen=True)
class _Trained:
    """A `Chooser` whose mind is made up. `read` gives its policy in an estimate."""

    read: Callable[[Experience], Floats | Advised]
    requirement: Requirement | None
    concept: Concept

    def kept(self, seen: Experience, last: Choice | None) -> Choice:
        found = self.read(seen)
        policy, advised = (found.played(), found) if isinstance(found, Advised) else (found, None)
        posed = Posed.of(seen.game, self.requirement, self.concept)
        return Choice(seen, posed, policy, LEARNED_TOLERANCE, advised=advised)

    def chosen(self, choice: Choice, is_last: bool) -> Choice:
        """A policy that only just fails in the estimate may be the victim of noise, so sampling goes on."""
        if is_last or not choice.seen.is_random:
            return replace(choice, is_thorough=True)
        incentives = choice.incentives(choice.seen.pooled)
        fails_narrowly = incentives.breach(choice.tolerance) and not incentives.breach(PLAINLY * choice.tolerance)
        return replace(choice, is_thorough=not fails_narrowly)


def _reader(policy: Any, mediator: Any, watcher: Watcher) -> Callable[[Experience], Floats | Advised]:
    if not are_own_policies(policy):
        if getattr(policy, "advised", None) is not None:
            raise TypeError(
                "This certificate is of agents in a mediated env. To certify them again, give their policies."
            )
        return partial(joint_in_estimate, policy, watcher)
    functions = functions_of(watcher.agents, policy)
    if mediator is None:
        return partial(own_in_estimate, functions, watcher)
    return partial(advised_in_estimate, mediator, functions, watcher)


def _by_steps(watcher: Watcher, trained: _Trained, cap: int | None, rng: np.random.Generator) -> Certificate:
    walks = Walks(watcher, True, int(rng.integers(2**31)), lambda _: None, requirement=trained.requirement)
    trained.read(walks.experience())  # a mistake in a policy should not wait for the steps
    last, stopped = learn(trained, Quota.of(walks, cap, Clock()), rng)
    if last is None or stopped == "interrupted":
        raise KeyboardInterrupt
    for message in alarms(last, walks):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    evidence = last.evidence and last.evidence._replace(remarks=tuple(remarks(last.seen, walks)))
    game, floor = last.seen.game, last.posed.floor
    return Certificate(game, last.policy, trained.requirement, floor, evidence, last.advised, concept=last.concept)
