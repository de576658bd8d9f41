"""Sharing a costly test's cases between `make test` and `make test-slow`. CI runs both."""

import pytest


def slow_after(count, cases):
    """The first `count` cases are quick enough for every run, and the rest are marked slow."""
    params = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*values, marks=[] if k < count else pytest.mark.slow) for k, values in enumerate(params)]
