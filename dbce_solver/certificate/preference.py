"""Whether a preference is proved to be served best. The status says nothing of that."""

import math

import numpy as np

from dbce_solver.certificate.figures import Certificate
from dbce_solver.certificate.obstacle import MOST_PAIRS
from dbce_solver.certificate.wording import rounded_up
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.concept import Concept
from dbce_solver.problem.kind import Obedient
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Preference, Problem, preferred_figure
from dbce_solver.requirements import error_of
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.lp import Solver
from dbce_solver.search.bounds import least_loss
from dbce_solver.search.narrowing import narrowed
from dbce_solver.search.reductions.rescaling import Rescaling
from dbce_solver.tolerances import RELATIVE, ROUNDING, TOLERANCE

SUBJECTS = {"welfare": "welfare", "egalitarian": "value for the agent who is worst off"}


def on_preference(proof: Certificate, prefer: Preference, cap: float, is_imposed: bool = False) -> str:
    """A sentence on the equilibria whose error is at most `cap`; or if it `is_imposed`, on all such policies."""
    subject, kind = SUBJECTS[prefer], "policy" if is_imposed else Concept.of(proof).noun
    rivals = kind if proof.requirement is None or cap == math.inf else f"{kind} with as low an error"
    if proof.requirement is not None and proof.error + proof.error_precision < cap < math.inf:
        rivals = f"{kind} within the bound"
    own = proof.welfare if prefer == "welfare" else float(proof.start_values.min())
    bound, precision = _bound(proof, prefer, cap, is_imposed)
    if abs(bound - own) <= precision:
        return f"No {rivals} has a higher {subject}."
    if -math.inf < own < bound < math.inf:
        digits = int(np.clip(2 + math.log10(max(abs(own), abs(bound)) / (bound - own)), 4, 12))
        return (
            f"The {subject}, {own:.{digits}g}, is not proved the highest. "
            f"It is proved only that no {rivals} has over {rounded_up(bound, digits):.{digits}g}."
        )
    return f"The {subject} is not proved the highest, and no bound on it is known."


def _bound(proof: Certificate, prefer: Preference, cap: float, is_imposed: bool) -> tuple[float, float]:
    """The most that the preferred figure can be, and the difference in it that counts as none."""
    if proof.game.allowed.size > MOST_PAIRS:
        return math.inf, 0.0
    model = Model.of(proof.game, Obedient() if is_imposed else Concept.of(proof).kind)
    problem = Problem(model, model.dynamics, error_of(proof.game, proof.requirement), cap, prefer)
    if not (game := narrowed(problem)).is_faithful:
        game = Rescaling().reduce(problem)
    best = Candidate.of(game.problem, game.lower(proof.policy))
    if best.error.value > cap + best.error.tie:  # it plays what no exact equilibrium does
        return math.inf, 0.0
    bound = preferred_figure(game.problem.model, prefer, least_loss(best, Solver(Clock())))
    scale = game.problem.model.units.scale
    rounding = proof.value_precision.sum() + ROUNDING * scale.max()
    collected = proof.value_precision.sum() / ROUNDING  # the sizes of the rewards, which are small if a prize is rare
    # Regret within the tolerance can buy ten times as much of a range of rewards, in each step.
    precision = min(10 * TOLERANCE * scale.max() * min(proof.density.sum(), 100), RELATIVE * collected) + rounding
    return float(bound), float(precision)
