"""The service's own temporary folders, which a cleaner may remove while it runs."""

import os
from pathlib import Path

PREFIX = "allotment-"


def mend_folder(path: str | Path) -> None:
    """Make it again, for this user alone, if it is gone."""
    os.makedirs(path, mode=0o700, exist_ok=True)
    # Its name was known while it was gone, so another user could have made it first.
    if os.name == "posix" and Path(path).name.startswith(PREFIX) and os.lstat(path).st_uid != os.getuid():
        raise PermissionError(f"{path} belongs to another user")
