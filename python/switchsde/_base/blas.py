"""Keeps BLAS to one thread. More would compete with the core's, and make sums depend on their number."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any


def one_thread() -> AbstractContextManager[Any]:
    """Returns a context in which every BLAS that is loaded has one thread."""
    limit: AbstractContextManager[Any] = _controller(len(sys.modules)).limit(limits=1, user_api="blas")
    return limit


@lru_cache(maxsize=1)
def _controller(_modules: int) -> Any:
    """Finding the libraries is slow, and only an import can bring another."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
