"""The host's linear algebra, with last bits that do not depend on the number of cores."""

from __future__ import annotations

import importlib
from contextlib import AbstractContextManager
from functools import cache
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    """Find the libraries, which takes longer than most fits. scipy brings one of its own."""
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")
    return ThreadpoolController()


def on_one_thread() -> AbstractContextManager[object]:
    """Return a context in which BLAS and LAPACK use one thread."""
    return cast(AbstractContextManager[object], _controller().limit(limits=1, user_api="blas"))
