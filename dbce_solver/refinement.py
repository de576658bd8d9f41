"""What takes over when DBCPI does not settle, or ends above the lower bound."""

import numpy as np

from dbce_solver.descent import descend
from dbce_solver.dynamics import distribution
from dbce_solver.estimate import Model
from dbce_solver.homotopy import Path
from dbce_solver.search import Search


def refine(search: Search, model: Model, effort: float, rng: np.random.Generator) -> None:
    assert search.best is not None
    allowed = search.goal.flow.allowed
    if not search.best.is_equilibrium:
        for policy in Path(model, rng).follow(search.goal.tolerance / 2):
            search.tell("Homotopy", 0)
        search.record(search.scored(model.evaluate(policy), "homotopy"), "homotopy")
    for restart in range(int(5 * effort) if allowed.size < 500 else 0):
        if search.best.is_enough:
            break
        start = search.scored(model.evaluate(distribution(rng.exponential(size=allowed.shape) * allowed)), "descent")
        for step in descend(start, model, search.solver, 0.3):
            search.offer(step, "descent")
