import gc
import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "gpuseg", deadline=None, derandomize=True, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("gpuseg")
os.environ.setdefault("GPUSEG_CPU_COMPILER", "own")  # so that the safety net hides no fault of ours
gc.set_threshold(50_000, 20, 20)  # the compilers keep millions of objects, which each full collection visits
pytest.register_assert_rewrite("tests.helpers")


def pytest_configure(config):
    """Refuse a folder of real scenes that was named but is not there, which would otherwise only skip tests."""
    folder = os.environ.get("GPUSEG_TEST_DATA")
    if folder and not os.path.isdir(folder):
        raise pytest.UsageError(f"GPUSEG_TEST_DATA is {folder}, which is not a folder; correct it, or unset it")


def pytest_terminal_summary(terminalreporter):
    """Say how many tests were skipped for want of the real scenes."""
    from tests.helpers import NO_DATA

    count = sum(NO_DATA in str(report.longrepr) for report in terminalreporter.stats.get("skipped", []))
    if count:
        terminalreporter.write_line(f"{count} of the skipped tests: {NO_DATA}", yellow=True)


@pytest.fixture
def own_cache(tmp_path_factory, monkeypatch):
    """A cache that shares the compiled kernels but holds no record of a GPU's checks or times."""
    from gpuseg.backend import devices, speeds

    folder = tmp_path_factory.mktemp("cache")
    for module in devices, speeds:
        monkeypatch.setattr(module, "cache_dir", lambda: folder)
    return folder


@pytest.fixture
def here(tmp_path):
    """An empty working directory."""
    before = os.getcwd()
    os.chdir(tmp_path)
    yield tmp_path
    os.chdir(before)
