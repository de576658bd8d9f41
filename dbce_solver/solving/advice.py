"""What would help a run whose steps show too little."""

import numpy as np

from dbce_solver.sampling.bounds import steps_needed
from dbce_solver.sampling.choice import Choice
from dbce_solver.sampling.quota import BATCHED_STEPS

USE_THE_TABLE = 'This game has a table, which --method exact (in Python, method="exact") solves without sampling.'


def advice_on_steps(choice: Choice, rng: np.random.Generator) -> str | None:
    """For a run whose steps leave an equilibrium in doubt; None if they are not at fault."""
    seen = choice.seen
    if choice.hidden or not (seen.is_sufficient and seen.tally.is_random):
        return None
    if seen.indifferent.any():
        agent = seen.game.agent_names[seen.indifferent.argmax()]
        return f"The steps cannot tell the rewards of {agent} apart, so it may have nothing at stake."
    if choice.evidence is None and not choice.is_equilibrium(seen.pooled):
        return None
    if (needed := steps_needed(choice, rng)) > BATCHED_STEPS:
        return "More steps may not help. A rare outcome may be in doubt, or an agent may be tied between two actions."
    return f"About {float(f'{needed:.1g}'):,.0f} steps would be enough: raise max_steps, or the tolerance."
