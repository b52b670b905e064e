"""Run independent tasks in this process and in helpers, each taking the next that is left.

A helper is a new Python. Forking is unsafe beside the threads of DuckDB and HiGHS, and the other ways of
`multiprocessing` would run the caller's script again.
"""

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from io import BytesIO
from pathlib import Path
from threading import Thread
from typing import IO, Any, Generic, TypeVar

from msgspec.structs import astuple

from service.black_boxes.protocol import Progress
from service.core.computing import as_in_the_service
from service.core.request import Option, Outcome, Request

Found = TypeVar("Found")

# Each holds a copy of the logs, and the longest task sets the time anyway.
MOST_PROCESSES = 4
_POLL_SECONDS = 0.05
_LEAST_STEP = 0.01


def usable_processes() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_PROCESSES)


def side_by_side(
    work: Callable[[str, Progress], Found], weights: Mapping[str, float], processes: int, progress: Progress
) -> dict[str, Found]:
    """The heaviest tasks start first. `progress` is called on this thread alone.

    A task whose helper fails is run here, so its result, or its error, is the same either way.
    """
    board: _Board[Found] = _Board(weights, progress)
    can_start_python = bool(sys.executable) and not getattr(sys, "frozen", False)
    helpers = min(processes, len(weights)) - 1 if can_start_python else 0
    with ExitStack() as stack, as_in_the_service():
        pickled = _pickled(work) if helpers > 0 else b""
        task = board.take()
        threads = []
        with suppress(OSError):
            for _ in range(helpers):
                threads.append(_start_helper(pickled, board, stack))
        del pickled
        while len(board.found) < len(weights):
            if task is not None:
                board.found[task] = work(task, board.reporter(task))
            elif running := [thread for thread in threads if thread.is_alive()]:
                running[0].join(_POLL_SECONDS)
            board.report()
            task = board.take()
    progress(1.0)
    return {task: board.found[task] for task in weights}


def _pickled(work: object) -> bytes:
    with BytesIO() as file:
        _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(work)
        return file.getvalue()


class _Pickler(pickle.Pickler):
    def reducer_override(self, thing: object) -> Any:
        """Decoders make subclasses of these as they run, which no other process could import."""
        for kind in (Option, Request, Outcome):
            if isinstance(thing, kind):
                return kind, astuple(thing)
        return NotImplemented


class _Board(Generic[Found]):
    def __init__(self, weights: Mapping[str, float], progress: Progress) -> None:
        self._weights, self._progress, self._reported = weights, progress, 0.0
        self.waiting = deque(sorted(weights, key=lambda task: -weights[task]))
        self.shares = dict.fromkeys(weights, 0.0)
        self.found: dict[str, Found] = {}

    def take(self) -> str | None:
        with suppress(IndexError):
            return self.waiting.popleft()
        return None

    def reporter(self, task: str) -> Progress:
        def reached(share: float) -> None:
            if share >= self.shares[task] + _LEAST_STEP:
                self.shares[task] = share
                self.report()

        return reached

    def report(self) -> None:
        weights = self._weights
        done = sum(weights[task] * (task in self.found or share) for task, share in self.shares.items())
        self._reported = min(max(self._reported, done / sum(weights.values())), 1.0)
        self._progress(self._reported)


def _start_helper(work: bytes, board: _Board[Any], stack: ExitStack) -> Thread:
    path = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, map(str, sys.path))])
    helper = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
    )
    thread = Thread(target=_keep_busy, args=(helper, work, board), daemon=True)
    thread.start()
    stack.callback(thread.join)
    stack.callback(helper.kill)
    return thread


def _keep_busy(helper: "subprocess.Popen[bytes]", work: bytes, board: _Board[Any]) -> None:
    assert helper.stdin
    assert helper.stdout
    task = None
    try:
        with suppress(OSError, EOFError, pickle.UnpicklingError), helper:
            helper.stdin.write(work)
            helper.stdin.flush()
            pickle.load(helper.stdout)  # only once it is ready does it get a task
            while (task := board.take()) is not None:
                _send(task, helper.stdin)
                while isinstance(reply := pickle.load(helper.stdout), float):
                    board.shares[task] = reply
                (board.found[task],) = reply
    finally:
        if task is not None:
            board.waiting.append(task)


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _help() -> None:
    """It ends with the first read or write after its parent has gone."""
    outbox = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing a solver prints is taken for a message
    sent = 0.0

    def progress(share: float) -> None:
        nonlocal sent
        if abs(share - sent) >= _LEAST_STEP:
            _send(sent := float(share), outbox)

    with as_in_the_service():
        work = pickle.load(sys.stdin.buffer)
        _send(None, outbox)
        while True:
            _send((work(pickle.load(sys.stdin.buffer), progress),), outbox)


if __name__ == "__main__":
    _help()
