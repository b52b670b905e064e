"""Run long work in a child process, so that the worker keeps answering and its memory stays small."""

import asyncio
import gc
import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import forkserver, util
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Literal, TypeVar, cast

from service.black_boxes.protocol import Progress
from service.core.computing import OBJECTS_BETWEEN_COLLECTIONS
from service.core.errors import AllotmentError, Unavailable
from service.core.fairness import Turns
from service.jobs.scratch import mend_temporary_folder
from storage.folders import mend_folder

Result = TypeVar("Result")

Kind = Literal["training", "backtest", "refit"]

MOST_CHILDREN: dict[Kind, int] = {"training": 4, "backtest": 2, "refit": 2}
_NICENESS = 15
_POLL_SECONDS = 0.1


class Children:
    """Each kind of work has processes of its own, which the allocators share fairly."""

    def __init__(self, preload: Sequence[str]) -> None:
        # Forking from a server that has the imports done takes milliseconds; a new Python takes a second.
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(list(preload))
        self._waiters = ThreadPoolExecutor(sum(MOST_CHILDREN.values()), "child")
        self._turns = {kind: Turns(most) for kind, most in MOST_CHILDREN.items()}
        self._starting = threading.Lock()

    async def run(
        self,
        kind: Kind,
        allocator: str,
        work: Callable[[Progress], Result],
        progress: Progress = lambda share: None,
    ) -> Result:
        """`work` must be picklable. Cancelling the call kills the child."""
        async with self._turns[kind].take(allocator):
            cancelled = threading.Event()
            try:
                waiting = self._waiters.submit(self._wait_for, work, progress, cancelled)
                return await asyncio.wrap_future(waiting)
            finally:
                cancelled.set()

    def _start(self, work: Callable[[Progress], object], outbox: Connection) -> BaseProcess:
        def start() -> BaseProcess:
            child = self._context.Process(target=_child, args=(work, outbox), daemon=True)
            child.start()
            return child

        with self._starting:
            try:
                return start()
            except FileNotFoundError:
                _drop_fork_server()
                return start()

    def _wait_for(
        self, work: Callable[[Progress], Result], progress: Progress, cancelled: threading.Event
    ) -> Result:
        inbox, outbox = self._context.Pipe(duplex=False)
        with inbox:
            with outbox:
                child = self._start(work, outbox)
            try:
                while not cancelled.is_set():
                    if inbox.poll(_POLL_SECONDS):
                        kind, content = inbox.recv()
                        if kind == "error":
                            raise content
                        if kind == "result":
                            return cast(Result, content)
                        progress(content)
            except EOFError:
                pass
            finally:
                child.kill()
                child.join()
                child.close()
        raise Unavailable("the process doing the work died, perhaps out of memory", "training_interrupted")


def _drop_fork_server() -> None:
    """A cleaner has removed its socket. `multiprocessing` starts another when it finds this one dead."""
    mend_temporary_folder()
    mend_folder(util.get_temp_dir())
    if pid := forkserver._forkserver._forkserver_pid:  # type: ignore[attr-defined]
        os.kill(pid, signal.SIGKILL)
        os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)


def _child(work: Callable[[Progress], object], outbox: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the worker drains
    os.nice(_NICENESS)
    gc.freeze()  # or every full collection walks, and so copies, all that the imports made
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    when_parent_dies(lambda: os._exit(1))
    try:
        outbox.send(("result", work(lambda share: outbox.send(("progress", share)))))
    except AllotmentError as error:
        outbox.send(("error", error))
    except (MemoryError, OSError):
        outbox.send(("error", Unavailable("the work ran out of memory or disk", "training_interrupted")))
    except Exception:
        outbox.send(("error", RuntimeError(traceback.format_exc())))


def when_parent_dies(action: Callable[[], object]) -> None:
    """Does nothing in a process that `multiprocessing` did not start."""
    if parent := multiprocessing.parent_process():

        def watch() -> None:
            parent.join()
            action()

        threading.Thread(target=watch, daemon=True).start()
