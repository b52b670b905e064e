"""One temporary folder for a service and all its processes, so that those that are killed leave nothing."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.util import Finalize
from pathlib import Path

from storage.embedded import try_lock
from storage.folders import PREFIX

# Where several workers keep their metrics.
SHARED_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
_MARK = ".removed-once-unlocked"
# Unix sockets are made further down, and their paths end at about 100 bytes.
_LONGEST_PATH = 70


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Becomes TMPDIR. It is removed at exit, or if the service is killed, by the next one to start."""
    folder = Path(tempfile.mkdtemp(prefix=PREFIX))
    # After `multiprocessing` has removed its own folder inside this one, which it must still find there.
    Finalize(None, shutil.rmtree, (folder, True), exitpriority=-1000)
    with ExitStack() as stack:
        if os.name == "posix":
            if stack.enter_context(_locked(folder)):
                (folder / _MARK).touch()
            _remove_abandoned(folder.parent)
        if len(os.fsencode(folder)) <= _LONGEST_PATH:
            os.environ["TMPDIR"] = tempfile.tempdir = str(folder)
        yield folder


def _remove_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{PREFIX}*"):
        with suppress(OSError):
            if (folder / _MARK).stat().st_uid == os.getuid():
                with _locked(folder) as is_abandoned:
                    if is_abandoned:
                        shutil.rmtree(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    descriptor, is_ours = os.open(folder, os.O_RDONLY | os.O_DIRECTORY), False
    try:
        with suppress(OSError):  # some network file systems cannot lock a folder
            is_ours = try_lock(descriptor)
        yield is_ours
    finally:
        os.close(descriptor)
