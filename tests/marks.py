"""The choice of a test's cases for the quick run."""

import pytest


def among(cases, *quick):
    """All but `quick` are left to the slow run, since each compiles for long."""
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]
