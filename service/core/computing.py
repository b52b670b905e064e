"""The settings under which the service computes, for work that runs in someone else's process."""

import gc
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController

# Requests make thousands of lists, and none is in a cycle.
OBJECTS_BETWEEN_COLLECTIONS = 20_000

_lock = threading.Lock()
_undo = ExitStack()
_users = 0


@contextmanager
def as_in_the_service() -> Iterator[None]:
    """The settings are the whole process's, so the last thread to leave restores them.

    On arrays this small, BLAS threads cost more than they save, and their number changes how sums round.
    """
    global _users
    with _lock:
        if not _users:
            _undo.enter_context(_libraries().limit(limits=1, user_api="blas"))
            _undo.callback(gc.set_threshold, *gc.get_threshold())
            gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _undo.close()


@cache
def _libraries() -> Any:
    import_module("scipy.linalg")  # it loads NumPy's BLAS and its own, and only what is loaded can be limited
    return ThreadpoolController()
