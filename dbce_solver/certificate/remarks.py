"""What a result has to say about its limits and its shares."""

import math

import numpy as np

from dbce_envs.model import names
from dbce_envs.model.sheet import percent
from dbce_solver.certificate.figures import Certificate, certify
from dbce_solver.certificate.wording import asked_words, miss_words
from dbce_solver.chains.dynamics import Dynamics, may_last_too_long
from dbce_solver.fixed_q.polytopes import Simplices
from dbce_solver.fixed_q.solving import least_error
from dbce_solver.requirements import AtMost, Budget, Frequency, Safety, WeightedSum, error_of, state_weights
from dbce_solver.requirements.counting import is_a_set
from dbce_solver.requirements.limits import Limit, ShareLimit
from dbce_solver.requirements.parts import Score, has_units, of_part, parts_of
from dbce_solver.requirements.states import by_state, in_words, summed_weights
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.lp import Solver

IMPOSSIBLE, NOT_MET = "No policy can meet the limits", "The limits are not met"

PLANNER = "They could be met if the agents had to obey. baselines.planner finds the best policy for that case."

FINE = "least_fine (the command dbce least-fine) looks for the smallest fine for disobeying that is enough."

MEDIATOR = "They could be met if the agents had to obey a mediator."

ANOTHER_STORY = 0.2
"""Two shares tell different stories if they differ by this share of the larger."""

LEAST_SHARE = 1e-4
"""Shares that differ by less are not worth a remark."""

_AS_SHARES = "share", percent, 1.0


def missed_limits(proof: Certificate) -> list[Score]:
    if not any(isinstance(part, Limit) for _, part in parts_of(proof.requirement)):
        return []
    return [part for part in proof.parts if isinstance(part.requirement, Limit) and not part.met]


def on_limits(proof: Certificate, is_imposed: bool = False) -> list[str]:
    """Sentences on the limits that are missed. Only the lower bound of the limits alone proves them impossible."""
    if not (missed := missed_limits(proof)):
        return []
    limits = tuple((1.0, part.requirement) for part in proof.parts if isinstance(part.requirement, Limit))
    mixed = len(limits) < len(proof.parts)
    alone = certify(proof.game, proof.policy, WeightedSum(limits)) if mixed else proof
    misses = names.listing(
        f"'{asked_words(proof.game, part.requirement)}' by {miss_words(proof.game, part, with_whole=True)}"
        for part in missed
    )
    if alone.lower_bound > alone.error_precision:
        return [f"{IMPOSSIBLE}: this one misses {misses}."]
    sentences = [f"{NOT_MET}: this policy misses {misses}."]
    if mixed:
        sentences.append("The errors of all parts are added together, so another part can outweigh a limit.")
    elif not is_imposed and _can_be_met(alone):
        sentences += _remedies(proof)
    return sentences


def on_shares(proof: Certificate) -> list[str]:
    """Sentences on the shares that single episodes would not bear out."""
    sentences = []
    for score in proof.parts:
        if isinstance(part := score.requirement, Safety | Frequency | ShareLimit | Budget):
            of = of_part(proof.game, part)
            if of == "steps":
                sentences += _on_trapped_runs(proof, part)
            elif of == "discounted" and not isinstance(part, Budget) and proof.ends:
                sentences += _on_another_story(proof, part, score.share or 0.0)
    return sentences


def _remedies(proof: Certificate) -> list[str]:
    """For limits that some policy meets. No fine helps independent agents if that policy needs a mediator."""
    is_nash = proof.equilibrium == "nash"
    if may_last_too_long(proof.game):
        return [MEDIATOR if is_nash else PLANNER]
    return [MEDIATOR, f"If they can also be met without one, {FINE}"] if is_nash else [PLANNER, FINE]


def _can_be_met(limits: Certificate) -> bool:
    """Whether some policy is known to meet the limits, whose lower bound is 0."""
    error = error_of(limits.game, limits.requirement)
    dynamics = Dynamics.of(limits.game)
    found = least_error(dynamics, error, Simplices(dynamics.allowed), dynamics.any_policy(), Solver(Clock()))
    error = error.of_policy(dynamics, found.policy)
    return error.value <= error.precision


def _on_another_story(proof: Certificate, part: Safety | Frequency | ShareLimit, discounted: float) -> list[str]:
    """For a discounted share in a game that ends."""
    if not is_a_set(state_weights(proof.game, part.states)):
        return []
    steps, episodes = proof.share(part.states, "steps"), proof.share(part.states, "episodes")
    is_risk = isinstance(part, Safety | AtMost)  # of which the chance per episode is what is usually meant
    if not (_differ(steps, discounted) or (is_risk and _differ(episodes, discounted))):
        return []
    return [
        f"The discounted share of {in_words(part.states)}, {percent(discounted)}, may mislead, because it also counts "
        f"the steps after an episode has ended. In play, {percent(episodes)} of episodes get there, and "
        f'{percent(steps)} of the steps played are spent there. To ask about those, give of="episodes" or of="steps".'
    ]


def _on_trapped_runs(proof: Certificate, part: Safety | Frequency | ShareLimit | Budget) -> list[str]:
    """For a share or a mean of the long run."""
    game, states = proof.game, part.cost if isinstance(part, Budget) else part.states
    weights = by_state((summed_weights if isinstance(part, Budget) else state_weights)(game, states), proof.policy)
    figure, words, unit = ("mean", "{:.4g}".format, np.abs(weights).max()) if has_units(game, part) else _AS_SHARES
    lasting = [each for each in proof.recurrent_classes if each.states[0] not in game.terminal]
    if not lasting:
        return []
    sentences = []
    if proof.ends:
        endless = math.fsum(each.probability for each in lasting)
        counted = "mean per step" if has_units(game, part) else "share of steps"
        sentences.append(f"{percent(endless)} of runs never end, and the {counted} counts only those runs.")
    shares = [float(weights[each.states] @ each.shares) for each in lasting]
    if max(shares) - min(shares) > LEAST_SHARE * unit:
        sentences.append(
            f"The long-run {figure} of {in_words(states)} is only an average over runs that are trapped in "
            f"different states: in single runs it is from {words(min(shares))} to {words(max(shares))}."
        )
    return sentences


def _differ(share: float, other: float) -> bool:
    return abs(share - other) > max(ANOTHER_STORY * max(share, other), LEAST_SHARE)
