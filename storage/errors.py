"""What storage can say other than yes."""


class StorageError(Exception):
    """Redis did not answer, or cannot take the write. The step may or may not have happened."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(kind, detail)
        self.kind = kind
        self.detail = detail


class Refused(Exception):
    """A script's check failed before its writes. `reason` is the word that it gave to `refuse`."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class Stale(Refused):
    """The caller's copy of the allocator is out of date, or a balance must be recounted. Either way it
    should load the allocator again."""
