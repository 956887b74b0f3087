import pytest


@pytest.fixture(scope="module", autouse=True)
def _brief_programs(brief_programs):
    """Every table here is small."""
