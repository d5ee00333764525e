import contextlib
import os
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# Set before any JVM starts, so that its Python workers have it too.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# Idle BLAS threads spin, and take a core from the other test worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed, as CI does")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Workers take a file at a time, so the slowest kinds go first and the quick ones fill the gaps at the end."""
    for item in items:
        if {"spark", "connect_server"} & set(item.fixturenames):
            item.add_marker(pytest.mark.spark)
    slow, spark = ({item.path for item in items if item.get_closest_marker(name)} for name in ("slow", "spark"))
    items.sort(key=lambda item: (item.path not in slow, item.path not in spark))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    from revmax_spark.spark.session import why_spark_is_missing

    if item.get_closest_marker("spark") and (reason := why_spark_is_missing()):
        pytest.skip(reason)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A test without the marker `spark` runs its commands on threads, and so do its fixtures.

    tests/operations/test_engines.py shows that Spark gives the same results.
    """
    from tests.instances import threads_by_default

    with contextlib.nullcontext() if item.get_closest_marker("spark") else threads_by_default():
        return (yield)


def failed_if_skipped(report, config):
    if report.skipped and config.getoption("no_skips") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"No test may skip here. {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return failed_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return failed_if_skipped((yield), collector.config)


@pytest.fixture(scope="session")
def spark():
    from tests.instances import spark_session

    with spark_session("local[2]", light=True) as session:
        yield session


@pytest.fixture(scope="session")
def data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real graphs are not in ../shared/data")
    return SHARED_DATA
