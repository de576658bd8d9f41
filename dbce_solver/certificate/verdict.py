"""The status that a certificate bears out."""

import math
from typing import Literal

from dbce_solver.certificate.figures import Certificate
from dbce_solver.problem.concept import Concept
from dbce_solver.runtime.clock import in_time

Status = Literal["optimal", "equilibrium", "unconverged", "infeasible", "imposed"]


def verdict(proof: Certificate, tolerance: float, cap: float | None) -> tuple[Status, str]:
    """The status and its reason. `cap` is the constrained baseline's limit on the error."""
    concept = Concept.of(proof)
    most = math.inf if cap is None else cap + proof.error_precision
    if proof.lower_bound > most:
        return "infeasible", (
            f"No policy at all has an error below {proof.lower_bound:.6g}, so none meets the bound of {cap:g}. "
            f"The closest one found has {proof.error:.6g}."
        )
    if objection := proof.objection(tolerance):
        return (
            "unconverged",
            f"The best policy found is not {concept.with_article} at a tolerance of {tolerance:g}: {objection}.",
        )
    if proof.error > most:
        return "unconverged", (
            f"No {concept} within the bound of {cap:g} was found, though one may exist. "
            f"The closest has an error of {proof.error:.6g}."
        )
    if proof.requirement is None:
        return "optimal", f"This is a {concept}."
    if proof.meets_bound:
        return "optimal", f"This is a {concept}, and no policy has a lower error."
    exact = "exact equilibrium" if concept.is_plain else "exact one"
    if in_time(lambda: proof.error <= proof.equilibrium_bound + proof.error_precision):
        return "optimal", f"This is a {concept}, and no {exact} has a lower error."
    return "equilibrium", f"This is a {concept}. One with a lower error is not ruled out."


def verdict_on_a_plan(proof: Certificate, tolerance: float) -> tuple[Status, str]:
    """For a policy that was chosen as if everyone had to obey. It may happen to be an equilibrium."""
    if (objection := proof.objection(tolerance)) is None:
        return verdict(proof, tolerance, None)
    sentence = f"This policy is for agents who have to obey. It is not {Concept.of(proof).with_article}: {objection}."
    if proof.requirement is None:
        return "imposed", sentence
    if proof.meets_bound:
        return "imposed", f"{sentence} No policy has a lower error."
    return "imposed", f"{sentence} A policy with a lower error is not ruled out."
