"""The methods that take steps: `"sampled"`, which runs the learning loop, and the paper's `"td"`."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dbce_envs import Simulator
from dbce_envs.importers.probe import Probe
from dbce_solver.fixed_q.dbcpi import iterates
from dbce_solver.posing.memory import check_memory, fitting_steps
from dbce_solver.posing.request import Request
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.estimate import Estimate
from dbce_solver.problem.model import Model
from dbce_solver.runtime import staff
from dbce_solver.runtime.clock import LAST_LOOK, Clock, Outcome, Progress, in_time, last_of, within
from dbce_solver.runtime.lp import Solver, surviving
from dbce_solver.runtime.pools import pinned
from dbce_solver.sampling.choice import Choice, Trace
from dbce_solver.sampling.crew import Crew
from dbce_solver.sampling.evidence import UNAUDITED, Evidence
from dbce_solver.sampling.learning import learn
from dbce_solver.sampling.player import Player
from dbce_solver.sampling.quota import BATCHED_STEPS, SINGLE_STEPS, TRIAL_SHARE, Quota
from dbce_solver.sampling.remarks import alarms, remarks
from dbce_solver.sampling.samplers import Batches, Sampler, Walks
from dbce_solver.sampling.searcher import Searcher
from dbce_solver.sampling.td import TemporalDifference
from dbce_solver.sampling.trial import evidence_of, tested
from dbce_solver.search.standing import Entry
from dbce_solver.solution import DefaultSteps, Settings
from dbce_solver.solving.advice import USE_THE_TABLE, advice_on_steps
from dbce_solver.solving.finish import Draft
from dbce_solver.sources import Source, env_of, game_of, is_bare, may_differ


def sampled(request: Request, settings: Settings, source: Source, clock: Clock, progress: Progress) -> Draft:
    with _quota(request, settings, source, clock, progress) as quota:
        if not isinstance(source, Simulator):
            check_memory(game_of(source), quota.total)
            if quota.sampler.pairs > quota.total:
                raise ValueError(
                    f"{quota.total:,} steps cannot try each of this game's {quota.sampler.pairs:,} state-action "
                    f"pairs. Raise max_steps. {USE_THE_TABLE}"
                )
        settings = replace(settings, max_steps=quota.total if quota.is_given else DefaultSteps(quota.total))
        searcher = _searcher(request, quota, progress)
        return _draft(searcher, settings, learn(searcher, quota, searcher.rng), advice_on_steps)


def td(request: Request, settings: Settings, source: Source, clock: Clock, progress: Progress) -> Draft:
    """Through wrappers, some of the steps are kept to try the policy out."""
    steps, player = settings.max_steps, Player(env_of(source, observation="discrete"))
    tell = partial(_tell, clock, progress, steps)
    walks = Walks(player, may_differ(source), settings.seed, tell, requirement=request.requirement)
    searcher = _searcher(request, Quota(walks, steps, True, clock), progress)
    with clock.deadline():
        learned = last_of(_online(searcher, player, walks))
    advice = "TD updates leave noise in Q: more steps, or the method 'sampled', may help."
    return _draft(searcher, settings, learned, lambda *_: advice)


def _online(searcher: Searcher, player: Player, walks: Walks) -> Iterator[Choice]:
    """Q improves with every iteration, so the loop runs to the end and trusts only its latest policy."""
    request, clock, game = searcher.request, searcher.quota.clock, player.game
    steps = searcher.quota.total - (int(TRIAL_SHARE * searcher.quota.total) if walks.in_doubt else 0)
    iterations = min(request.plan.max_iterations, steps)
    clock.remaining()
    choice = replace(searcher.kept(walks.experience(), None), trace=Trace("dbcpi"))
    if request.algorithm.start is not None:
        choice = replace(choice, policy=request.algorithm.start)
    yield choice
    posed, deviations = choice.posed, Deviations(choice.concept.kind, game.action_counts, game.allowed)
    schedule, rng = (iterations, steps // iterations), np.random.default_rng(request.plan.seed)
    online = TemporalDifference(player, posed.dynamics, deviations, request.bonus(game), schedule, rng, walks.count)

    def scored(estimate: Estimate) -> Candidate:
        return Candidate(request.problem(posed, online.implied_model(estimate)), estimate)

    with surviving("DBCPI"):
        start = scored(online.estimate(choice.policy))
        loop = iterates(start, lambda policy: scored(online.evaluate(policy)), Solver(clock))
        for done in range(iterations):
            searcher.progress("DBCPI", done / iterations)
            clock.remaining()
            here = next(loop)
            entry = Entry("dbcpi", here.error.value, sp.csr_array(here.policy), clock.elapsed(), walks.steps)
            choice = replace(choice, policy=here.policy, trace=Trace("dbcpi", (*choice.trace.history, entry)))
            yield choice
    yield tested(searcher.kept(walks.experience(), choice), searcher, searcher.quota, searcher.rng)


def _draft(
    searcher: Searcher,
    settings: Settings,
    learned: Outcome[Choice],
    advise: Callable[[Choice, np.random.Generator], str | None],
) -> Draft:
    """Counts every step, whatever ended the run."""
    choice, stopped = learned
    sampler = searcher.quota.sampler
    clock = searcher.quota.clock
    if choice is None or (stopped != "finished" and choice.evidence is None):
        choice = searcher.kept(sampler.experience(), choice)
    seen, has_policy = choice.seen, choice.trace.has_policy
    evidence, advice = choice.evidence, None
    with within(max(clock.limit - clock.elapsed(), LAST_LOOK) if stopped == "finished" else LAST_LOOK):
        if evidence is None and seen.is_learned:
            evidence = in_time(partial(evidence_of, choice, None, searcher.rng)) if has_policy else None
            evidence = evidence or Evidence((choice.posed.error.least, np.inf))
        elif evidence is None and sampler.in_doubt and not seen.is_ample:
            evidence = UNAUDITED
        if has_policy and in_time(partial(_is_in_doubt, choice, evidence)):
            advice = in_time(partial(advise, choice, searcher.rng))
    relies_on_counts = settings.method == "sampled" or sampler.in_doubt
    if has_policy and relies_on_counts:
        for message in alarms(choice, sampler):
            warnings.warn(message, RuntimeWarning, stacklevel=5)
    sentences = tuple(remarks(seen, sampler))
    return Draft(
        game=seen.game,
        settings=replace(settings, tolerance=choice.tolerance),
        policy=choice.policy if has_policy else None,
        stage=choice.trace.stage,
        stopped="time_limit" if stopped == "finished" and sampler.is_hurried else stopped,
        history=choice.trace.history,
        lower_bound=choice.posed.floor,
        env_steps=sampler.steps,
        evidence=evidence and evidence._replace(remarks=sentences),
        remarks=sentences,
        advice=() if advice is None else (advice,),
    )


def _is_in_doubt(choice: Choice, evidence: Evidence | None) -> bool:
    """Advice takes time to work out, so this foresees whether the run will end `unconverged`."""
    if evidence is not None:
        return evidence.doubt is not None
    return not choice.is_equilibrium(Model.of(choice.seen.game))


def _searcher(request: Request, quota: Quota, progress: Progress) -> Searcher:
    return Searcher(request, quota, progress, np.random.default_rng(request.plan.seed).spawn(1)[0])


@contextmanager
def _quota(request: Request, settings: Settings, source: Source, clock: Clock, progress: Progress) -> Iterator[Quota]:
    """With the sampler that suits the source."""
    seed, cap = settings.seed, settings.max_steps
    given = None if isinstance(cap, DefaultSteps) else cap
    default = fitting_steps(game_of(source), BATCHED_STEPS) if is_bare(source) else SINGLE_STEPS
    tell = partial(_tell, clock, progress, given or default)
    with ExitStack() as stack:
        if is_bare(source):
            sampler: Sampler = Batches(game_of(source), seed, tell)
        elif isinstance(source, Simulator):
            probe = stack.enter_context(closing(Probe(source)))
            sampler = Walks(probe, True, seed, tell, _crew(request, source, stack), request.requirement)
        else:
            sampler = Walks(Player(env_of(source)), may_differ(source), seed, tell, requirement=request.requirement)
        yield Quota.of(sampler, given, clock, default)


def _crew(request: Request, source: Simulator, stack: ExitStack) -> Crew | None:
    jobs, scheduler = request.plan.jobs, request.scheduler
    if not staff.is_wanted(jobs, scheduler, source.makes_envs, stacklevel=7):
        return None
    return stack.enter_context(closing(Crew(stack.enter_context(pinned(jobs, scheduler)))))


def _tell(clock: Clock, progress: Progress, total: int, steps: int) -> None:
    """Report progress, and stop the run here if its time is up."""
    progress("Sampling", min(steps / total, 1.0))
    clock.remaining()
