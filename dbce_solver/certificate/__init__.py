"""The truth about a policy, and the status that it bears out."""

from dbce_solver.certificate.figures import Certificate, certify

__all__ = ["Certificate", "certify"]
