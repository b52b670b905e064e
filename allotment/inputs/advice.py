"""Which flags a file with columns of its own probably needs."""

import re
import shlex

from api.formats.readers.header import listed
from service.core.spec import Spec

_LIKELY_TITLES = {
    "--from-date": r"check.?in|^arrival(?:.date)?$|anreise",
    "--until-date": r"check.?out|^departure(?:.date)?$|abreise",
    "--cancelled": r"cancel.*(?:on|at|date|time)$",
    "--time": r"booked|created|submit|timestamp|^time$|^date$|_at$",
    "--value": r"total$|revenue|price|amount|value|worth",
}


def flags_to_add(titles: list[str], spec: Spec) -> str:
    guessed: dict[str, str] = {}
    for flag, pattern in _LIKELY_TITLES.items():
        free = (title for title in titles if title not in guessed.values())
        if title := next((title for title in free if re.search(pattern, title, re.IGNORECASE)), None):
            guessed[flag] = title
    flags = [f"{flag} {shlex.quote(guessed.pop(flag, 'EXPR'))}" for flag in ("--time", "--value")]
    if "--from-date" in guessed or (spec.families and spec.season_days):
        guessed = dict.fromkeys(("--from-date", "--until-date"), "EXPR") | guessed
    else:
        flags += [f"--use {shlex.quote(f'{name}=EXPR')}" for name in spec.names[:3] or ["RESOURCE"]]
    flags += [f"{flag} {shlex.quote(title)}" for flag, title in guessed.items()]
    return (
        f"this is no table of requests; its columns are {listed(titles)}. Say how a row becomes a request, "
        f"such as with {' '.join(flags)} (an EXPR is a column's title, a number, or SQL over the columns); "
        "or title the columns with value and each resource's name"
    )
