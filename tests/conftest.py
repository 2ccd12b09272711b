import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The test processes already fill the cores, and BLAS threads that wait for one spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Seeded and quick: a failure must repeat, and JAX compiles on the first example.
settings.register_profile(
    "geojax", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("geojax")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public reference networks, which are other people's and not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the reference networks are not in ../shared/data")
    return SHARED_DATA


def _refuse_skip(report, uses_references=False):
    """With GEOJAX_REQUIRE_REFERENCES, which .ci/run sets, a reference test that skips has failed."""
    if os.environ.get("GEOJAX_REQUIRE_REFERENCES") and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2]
        if uses_references or "../shared" in reason or "empty parameter set" in reason:
            report.outcome, report.longrepr = "failed", f"../shared is there, so this test must run. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _refuse_skip((yield), "shared_data" in getattr(item, "fixturenames", ()))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _refuse_skip((yield))
