"""BLAS on one thread: most fronts are so small that waking a second thread costs more than it gives."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """A context in which the BLAS of NumPy and that of SciPy each use one thread."""
    return _controller().limit(limits=1, user_api="blas")
