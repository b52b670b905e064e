"""Run long work in a child process, so that the worker keeps answering and its memory stays small."""

import asyncio
import gc
import multiprocessing
import os
import signal
import tempfile
import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import reduction
from multiprocessing.connection import Connection
from typing import Any, BinaryIO, TypeVar, cast

from service.black_boxes.protocol import Progress
from service.core.errors import AllotmentError, Unavailable

Result = TypeVar("Result")

MOST_CHILDREN = 4
_NICENESS = 15
_POLL_SECONDS = 0.1


class Scratch:
    """A temporary file that a child can be given. It has no name, so not even a kill leaves it behind."""

    def __init__(self, file: BinaryIO | None = None) -> None:
        self.file = file or cast(BinaryIO, tempfile.TemporaryFile(prefix="allotment-"))  # noqa: SIM115

    def __enter__(self) -> "Scratch":
        return self

    def __exit__(self, *error: object) -> None:
        # Freeing the blocks of a large file takes long enough to be felt on the event loop.
        threading.Thread(target=self._close).start()

    def _close(self) -> None:
        with suppress(OSError):  # a full disk fails the last flush too
            self.file.close()

    def __reduce__(self) -> tuple[Any, ...]:
        self.file.flush()
        return _reopened, (reduction.DupFd(self.file.fileno()),)


def _reopened(descriptor: Any) -> Scratch:
    file = os.fdopen(descriptor.detach(), "r+b")
    file.seek(0)
    return Scratch(file)


class Children:
    def __init__(self, preload: Sequence[str]) -> None:
        # Forking from a server that has the imports done takes milliseconds; a new Python takes a second.
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(list(preload))
        self._waiters = ThreadPoolExecutor(MOST_CHILDREN, "child")

    async def run(
        self, work: Callable[[Progress], Result], progress: Progress = lambda share: None
    ) -> Result:
        """`work` must be picklable. Cancelling the call kills the child."""
        cancelled = threading.Event()
        try:
            waiting = self._waiters.submit(self._wait_for, work, progress, cancelled)
            return await asyncio.wrap_future(waiting)
        finally:
            cancelled.set()

    def _wait_for(
        self, work: Callable[[Progress], Result], progress: Progress, cancelled: threading.Event
    ) -> Result:
        inbox, outbox = self._context.Pipe(duplex=False)
        child = self._context.Process(target=_child, args=(work, outbox), daemon=True)
        with inbox:
            with outbox:
                child.start()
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


def _child(work: Callable[[Progress], object], outbox: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the worker drains
    os.nice(_NICENESS)
    gc.freeze()  # or every full collection walks, and so copies, all that the imports made
    gc.set_threshold(20_000)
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
