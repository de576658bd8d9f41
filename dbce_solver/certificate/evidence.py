"""The status of a policy whose game is only an estimate."""

from dbce_solver.certificate.figures import Certificate
from dbce_solver.certificate.verdict import Status, verdict
from dbce_solver.problem.concept import Concept
from dbce_solver.sampling.evidence import Evidence as Evidence


def judged(proof: Certificate, tolerance: float, cap: float | None, evidence: Evidence | None) -> tuple[Status, str]:
    """The `verdict`, held to what the `evidence` shows if the certificate's game is only an estimate."""
    status, reason = verdict(proof, tolerance, cap)
    if evidence is None:
        return status, reason
    concept = Concept.of(proof)
    (low, high), slack = evidence.error_interval, 2 * proof.error_precision
    if status == "infeasible" and (evidence.doubt or low <= (cap or 0) or not evidence.least):
        return "unconverged", (
            f"No policy meets the bound of {cap:g} in the game that was estimated from the steps. "
            "The steps do not rule out that one does in the real env."
        )
    if status in ("infeasible", "unconverged"):
        return status, evidence.doubt or reason
    if evidence.doubt:
        return "unconverged", evidence.doubt
    if tolerance < evidence.tolerance:
        return "unconverged", f"The steps showed a {concept} only at a tolerance of {evidence.tolerance:g}."
    if cap is not None and high > cap + slack:
        return "unconverged", f"The steps show a {concept}, but its error may be {high:.3g}, above the bound."
    shown = _shown(evidence, tolerance, concept)
    if proof.requirement is None:
        return "optimal", shown
    if status == "optimal" and evidence.least:
        return "optimal", f"{shown} They also show that no policy has a lower error."
    return "equilibrium", f"{shown} One with a lower error is not ruled out."


def _shown(evidence: Evidence, tolerance: float, concept: Concept) -> str:
    if evidence.everywhere:
        return (
            f"If the steps missed no rare outcome, they show a {concept} at a tolerance of {tolerance:g}, "
            "with 95% confidence."
        )
    return (
        f"This is a {concept} in every state of the estimated game, at a tolerance of {tolerance:g}. Some states "
        "were visited too rarely to show the same for the real env. But if the steps missed no rare outcome, they "
        f"show with 95% confidence that no agent gains more than {evidence.gain_bound:.2g} from the start by "
        "disobeying."
    )
