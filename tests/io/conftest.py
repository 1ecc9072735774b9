"""Fixtures for the tests of reading and writing."""

import pytest

import gpuseg
from tests.helpers import write
from tests.io.saves import VALUES


@pytest.fixture
def result(here):
    return gpuseg.segment(write(here / "scene.tif", VALUES), n_segments=7)
