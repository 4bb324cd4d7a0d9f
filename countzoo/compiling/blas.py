"""One BLAS thread while compiled code runs.

jaxlib calls SciPy's LAPACK from its own threads. On small matrices OpenBLAS's further threads only spin, and take the
cores from XLA's, which makes a sparse factorisation several times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_held = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, and only the thread that changed it can put it back.

    So the first to enter holds it for all. Whoever starts threads enters before them.
    """
    if not _held.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _held.release()


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (only loaded libraries are found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
