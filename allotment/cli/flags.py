"""The groups of flags that several commands take. This loads nothing heavy, so that `--help` is quick."""

import argparse
import re
from collections.abc import Callable, Collection
from decimal import Decimal, InvalidOperation
from typing import Any

from allotment.inputs.recipe import flag_of

# A test holds these equal to the service's own.
CHOICES = {
    "problem": ("allocation", "packing_covering", "load_balancing"),
    "mode": ("strict", "independent", "paced"),
    "on_exhaustion": ("stop", "skip", "next_best", "exceed"),
    "clock": ("server", "requests"),
    "delimiter": ("comma", "semicolon", "tab", "pipe"),
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy", "ymd"),
    "time_unit": ("seconds", "milliseconds", "microseconds", "nanoseconds", "excel"),
}
READ_OPTIONS = {
    "encoding": "such as cp1250; default: detected",
    "delimiter": "default: detected",
    "decimal": "settles 1,234",
    "date_order": "settles 03/04/2030",
    "file_timezone": "the zone of the file's times that state none; default: the allocator's",
    "time_unit": "of times that are numbers; default: by their size",
    "sheet": "of a workbook, or the key that a JSON document has its rows under",
    "ignore": "columns to leave out, separated by commas",
}
RECIPE = {
    "id": ("EXPR", "the request's id"),
    "time": ("EXPR", "when it arrived"),
    "value": ("EXPR", "what it earns"),
    "use": ("RESOURCE=EXPR", "what it takes of a resource; repeat it"),
    "member": ("EXPR", "whose budget that is, if RESOURCE is a family such as user:*; or else whose dates"),
    "from_date": ("EXPR", "it takes one unit for each date from this one"),
    "until_date": ("EXPR", "up to, but not including, this one"),
    "cancelled": ("EXPR", "when it was cancelled, if it was"),
    "final": ("RESOURCE=EXPR", "what a use came to in the end"),
    "final_value": ("EXPR", "what it earned in the end"),
    "seconds": ("EXPR", "how long its use was held; without --final, all came back then"),
    "option": ("EXPR", "the option's id; rows with one --id are then one request"),
    "where": ("EXPR", "the rows to keep"),
    "split": ("TIME", "what came before this trains, and the rest is played"),
    "quantity": ("EXPR", "so many units of each date, in place of one"),
    "order": ("EXPR", "rows that share it are one request; their values and uses add up"),
}


class _ByResource(argparse.Action):
    """Gathers RESOURCE=... into a dict."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, pair: Any, flag: str | None = None
    ) -> None:
        gathered = getattr(namespace, self.dest) or {}
        if gathered.setdefault(*pair) != pair[1]:
            raise argparse.ArgumentError(self, f"{pair[0]!r} is given twice; give it once")
        setattr(namespace, self.dest, gathered)


def amounts(group: Any, flag: str, help: str) -> None:
    group.add_argument(
        flag, type=_amount, action=_ByResource, metavar="RESOURCE=AMOUNT", help=f"{help}; repeat it"
    )


def signed_amount(parser: argparse.ArgumentParser, name: str, help: str) -> None:
    parser.add_argument(name, type=_amount, metavar="RESOURCE=AMOUNT", help=help)


def limits(group: Any) -> None:
    amounts(group, "--max", "a budget; a name such as 'user:*' gives one to each member")
    amounts(group, "--min", "what a resource must deliver")
    group.add_argument(
        "--resets",
        type=_pair("WHEN"),
        action=_ByResource,
        metavar="RESOURCE=WHEN",
        help="period (the default), never, minute, hour, day, week, month or year",
    )
    group.add_argument(
        "--rolling",
        type=_amount,
        action=_ByResource,
        metavar="RESOURCE=SECONDS",
        help="in place of --resets: no stretch of this length holds more than the max",
    )
    group.add_argument(
        "--start",
        type=_pair("DAY"),
        action=_ByResource,
        metavar="RESOURCE=DAY",
        help="the day or time that its calendar counts from",
    )
    group.add_argument(
        "--resources", metavar="FILE", help="a CSV or xlsx table with columns resource and max"
    )
    group.add_argument(
        "--horizon", type=int, metavar="N", help="the requests in one period; default: by the samples"
    )
    group.add_argument("--learn", action=argparse.BooleanOptionalAction, help="learn from live traffic")


def journal(parser: argparse.ArgumentParser) -> None:
    about = "keep at least so many of the latest events; 0 keeps none"
    parser.add_argument("--journal-entries", type=int, metavar="N", help=about)


def spec(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the allocator", "In place of a spec file, or to override one.")
    limits(group)
    group.add_argument("--problem", choices=CHOICES["problem"], help="default: allocation")
    group.add_argument("--mode", choices=CHOICES["mode"], help="default: independent")
    group.add_argument("--on-exhaustion", choices=CHOICES["on_exhaustion"], help="default: by mode")
    group.add_argument("--season-days", type=int, metavar="N", help="traffic repeats after 7 days, or 364")
    group.add_argument(
        "--window", metavar="EVERY", help="a period is an hour, day, week, month, year, or SECONDS"
    )
    group.add_argument("--window-start", metavar="TIME", help="the day or time that the periods count from")
    group.add_argument("--timezone", metavar="ZONE", help="such as Europe/Berlin; default: UTC")
    group.add_argument(
        "--clock", choices=CHOICES["clock"], help="requests: follow their times, to replay a log"
    )
    group.add_argument("--seed", type=_seed, metavar="N", help="fixes every random choice")


def reading(parser: argparse.ArgumentParser, leave_out: Collection[str] = ()) -> None:
    group = parser.add_argument_group("reading files", "Needed only where a file is ambiguous.")
    for name, help in READ_OPTIONS.items():
        if name not in leave_out:
            group.add_argument(flag_of(name), choices=CHOICES.get(name), help=help)


def exports(parser: argparse.ArgumentParser) -> None:
    about = "How a row becomes a request. An EXPR is a column's title, a number, or SQL over the columns."
    group = parser.add_argument_group("raw exports", about)
    for keyword, (metavar, help) in RECIPE.items():
        by_resource: dict[str, Any] = {"type": _pair("EXPR"), "action": _ByResource} if "=" in metavar else {}
        group.add_argument(flag_of(keyword), metavar=metavar, help=help, **by_resource)
    reading(parser)


def reading_keywords(args: argparse.Namespace) -> dict[str, Any]:
    return {name: vars(args).get(name) for name in (*READ_OPTIONS, *RECIPE)}


def _pair(what: str) -> Callable[[str], tuple[str, str]]:
    def pair(text: str) -> tuple[str, str]:
        resource, equals, rest = text.partition("=")
        if not (equals and rest):
            raise argparse.ArgumentTypeError(f"{text!r} is not RESOURCE={what}")
        return resource, rest

    return pair


def _amount(text: str) -> tuple[str, Decimal]:
    resource, equals, amount = text.rpartition("=")
    try:
        if equals and Decimal(amount).is_finite():
            return resource, Decimal(amount)
    except InvalidOperation:
        from api.formats.readers.units import split_unit  # slow to load

        # Not 5m, which is five million to some and five thousandths to others.
        if (parts := split_unit(amount)) and parts[1] > 1 and re.fullmatch(r"\d+(\.\d+)?", parts[0]):
            return resource, Decimal(parts[0]) * int(parts[1])
    raise argparse.ArgumentTypeError(
        f"{text!r} is not RESOURCE=AMOUNT with a plain number or a size, as in fri=1200.5 or memory=64Gi"
    )


def _seed(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 20 and int(text) < 2**64):
        raise argparse.ArgumentTypeError("must be a whole number from 0 to 2^64 - 1")
    return int(text)
