"""Every way in which a call can be refused. Running out of budget is a decision, not one of these."""

import re
from collections.abc import Collection
from difflib import get_close_matches

_STARTS_WITH_A_PATH = re.compile(r"[a-z_]+[.:\[]")


class AllotmentError(Exception):
    """`detail` says what to change, and `code` is the stable name that programs match on."""

    default_code = "internal"

    def __init__(self, detail: str, code: str | None = None) -> None:
        super().__init__(detail, code)
        self.detail = detail
        self.code = code or self.default_code

    def __str__(self) -> str:
        return self.detail

    def at(self, place: str) -> "AllotmentError":
        """The same error, with the place of the bad input in front."""
        return type(self)(f"{place}: {self.detail}", self.code)

    def within(self, path: str) -> "AllotmentError":
        """As `at`, for JSON: if the detail starts with a field's path, this path leads on to that."""
        if not _STARTS_WITH_A_PATH.match(self.detail):
            return self.at(path)
        return type(self)(f"{path}.{self.detail}", self.code)


class Invalid(AllotmentError):
    default_code = "invalid"


class TooLarge(AllotmentError):
    default_code = "too_large"


class NotFound(AllotmentError):
    default_code = "not_found"


class Conflict(AllotmentError):
    default_code = "conflict"


class Gone(AllotmentError):
    default_code = "gone"


class Unavailable(AllotmentError):
    """The same call may succeed later."""

    default_code = "unavailable"


class Abandoned(Invalid):
    """Work has stopped because nobody waits for it."""

    def __init__(
        self, detail: str = "the caller left before it was answered", code: str | None = None
    ) -> None:
        super().__init__(detail, code)


def quoted(text: str) -> str:
    """Users' text made safe and short enough for a message."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def choices(unknown: str, known: Collection[str], noun: str) -> str:
    """Advice for a name that is not among the known ones."""
    if near := get_close_matches(unknown[:80], known, n=1):
        return f"did you mean {near[0]!r}?"
    return f"the {noun} are {', '.join(known)}" if known else f"this call takes no {noun}"
