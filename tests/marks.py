"""Which tests, and which of a test's cases, a run takes."""

import os

import pytest

real_tables = pytest.mark.skipif("JAXCOPULA_DATA" not in os.environ, reason="see docs/data.md")


def among(cases, *quick):
    """All but `quick` are left to the slow run, since each compiles for long."""
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]
