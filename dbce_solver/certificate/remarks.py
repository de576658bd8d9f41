"""What a result has to say about its limits."""

from dbce_envs.model import names
from dbce_solver.certificate.figures import Certificate, certify
from dbce_solver.requirements import WeightedSum
from dbce_solver.requirements.limits import Limit
from dbce_solver.requirements.parts import Score, parts_of

IMPOSSIBLE, NOT_MET = "No policy can meet the limits", "The limits are not met"


def missed_limits(proof: Certificate) -> list[Score]:
    if not any(isinstance(part, Limit) for _, part in parts_of(proof.requirement)):
        return []
    return [part for part in proof.parts if isinstance(part.requirement, Limit) and not part.met]


def on_limits(proof: Certificate) -> list[str]:
    """Sentences on the limits that are missed. Only the lower bound of the limits alone proves them impossible."""
    if not (missed := missed_limits(proof)):
        return []
    limits = tuple((1.0, part.requirement) for part in proof.parts if isinstance(part.requirement, Limit))
    mixed = len(limits) < len(proof.parts)
    alone = certify(proof.game, proof.policy, WeightedSum(limits)) if mixed else proof
    misses = names.listing(f"'{part.requirement}' by {100 * (part.missed_by or 0):.3g}% of steps" for part in missed)
    if alone.lower_bound > alone.error_precision:
        return [f"{IMPOSSIBLE}: this one misses {misses}."]
    return [
        f"{NOT_MET}: this policy misses {misses}.",
        *["Errors add up, so another part can outweigh a limit."] * mixed,
    ]
