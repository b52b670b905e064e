"""Temporary files, in a folder that a cleaner may remove while the service runs."""

import os
import tempfile
import threading
from contextlib import suppress
from multiprocessing import reduction
from typing import Any, BinaryIO, cast

from storage.folders import mend_folder


class Scratch:
    """A temporary file that a child can be given. It has no name, so not even a kill leaves it behind."""

    def __init__(self, file: BinaryIO | None = None) -> None:
        if file is None:
            mend_temporary_folder()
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


def mend_temporary_folder() -> None:
    mend_folder(tempfile.gettempdir())
