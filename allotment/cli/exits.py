"""Exit codes, and the one line that explains each failure."""

import re
import sys
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path

OK = 0
REFUSED = 1
UNAVAILABLE = 3
INTERRUPTED = 130
PIPE_CLOSED = 141

HELP = """\
exit codes:
  0  done; a request that gets no option is still a decision
  1  the input or the call was refused
  2  the command line is wrong
  3  the service could not be reached or could not answer; try again
"""
_ADVICE = {
    "unreachable": "; start it with `allotment serve`, or give its --url",
    "unauthorized": " (the command line takes its key from ALLOTMENT_KEY)",
}
_IN_COMMANDS = {
    "POST samples to /train first": "run `allotment train {} SAMPLES` first",
    "POST the samples to /train again": "run `allotment train {} SAMPLES` again",
    "PATCH a horizon": "run `allotment update {} --horizon N`",
    "PATCH the horizon to the real count": "give the real count with `allotment update {} --horizon N`",
    "fewer requests, PATCH it": "fewer requests, set it with --horizon",
    "PATCH learn to true": "run `allotment update {} --learn`",
    "PATCH `now` first": "run `allotment update {} --now TIME` first",
    "PATCH `now` to the right one": "run `allotment update {} --now TIME` with the right one",
    "then PATCH it": "then run `allotment update {} --extra`",
    "PATCH its limits, horizon, learn or journal_entries": "change what `allotment update {}` can change",
    "DELETE it": "run `allotment delete {}`",
}


def printable(text: str) -> str:
    """Users' text with line ends, terminal escapes and other control characters spelled out."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def in_commands(message: str, name: str | None = None) -> str:
    """The service words its advice for HTTP."""
    message = re.sub(r"the option `(\w+)`", lambda option: f"--{option[1].replace('_', '-')}", message)
    for words, ours in _IN_COMMANDS.items():
        message = message.replace(words, ours.format(name or "NAME"))
    return message


def of_status(status: int | None) -> int:
    return REFUSED if status is not None and 400 <= status < 500 else UNAVAILABLE


def reported(error: Exception, name: str | None = None) -> int:
    """Print a failure that we foresaw and give its exit code. Any other is raised again."""
    from allotment.client import ApiError
    from service.core.errors import AllotmentError, Unavailable

    if isinstance(error, ApiError):
        message, code = error.detail + _ADVICE.get(error.code, ""), of_status(error.status)
    elif isinstance(error, AllotmentError):
        message, code = error.detail, UNAVAILABLE if isinstance(error, Unavailable) else REFUSED
    elif isinstance(error, OSError):
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        message, code = message + _similar_file(error), REFUSED
    else:
        raise error
    print(f"allotment: {printable(in_commands(message, name))}", file=sys.stderr)
    return code


def _similar_file(error: OSError) -> str:
    if isinstance(error, FileNotFoundError) and isinstance(error.filename, str):
        with suppress(OSError):
            path = Path(error.filename)
            for near in get_close_matches(path.name, [each.name for each in path.parent.iterdir()], 1, 0.75):
                return f"; did you mean {path.with_name(near)}?"
    return ""
