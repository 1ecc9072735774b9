import gc
import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "gpuseg", deadline=None, derandomize=True, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("gpuseg")
gc.set_threshold(50_000, 20, 20)  # the compilers keep millions of objects, which each full collection visits
pytest.register_assert_rewrite("tests.helpers")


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
