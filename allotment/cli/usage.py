"""Each command's arguments and help. What runs it is loaded only after they have been parsed."""

from argparse import ArgumentParser
from collections.abc import Callable
from textwrap import dedent, indent
from typing import NamedTuple

from allotment.cli import exits, flags

_FORMATS = "CSV, xlsx, Parquet, JSON or NDJSON"


class Command(NamedTuple):
    runner: str  # a module of this package, and its function
    summary: str
    add_arguments: Callable[[ArgumentParser], None]


def _remote(parser: ArgumentParser, description: str, examples: str, name_is_optional: bool = False) -> None:
    _local(parser, description, examples, "A service with keys needs one in ALLOTMENT_KEY.\n\n")
    parser.add_argument(
        "name", metavar="NAME", nargs="?" if name_is_optional else None, help="the allocator's name"
    )
    parser.add_argument("--url", help="the service; by default ALLOTMENT_URL, or else http://127.0.0.1:8000")


def _local(parser: ArgumentParser, description: str, examples: str, more: str = "") -> None:
    parser.description = description
    parser.epilog = f"examples:\n{indent(dedent(examples).strip(), '  ')}\n\n{more}{exits.HELP}"
    parser.add_argument("--json", action="store_true", help="print JSON, for programs")


def _backtest(parser: ArgumentParser) -> None:
    examples = """
        allotment backtest spec.json last-week.csv this-week.csv --report report.html
        allotment backtest calls.csv --time At --use tokens=Tokens --max tokens=9e4 --resets tokens=minute
        allotment backtest bookings.csv --time Booked --value Total --from-date In --until-date Out \\
          --max 'night:*=120' --season-days 364 --split 2029-09-01
    """
    _local(parser, "Compare the modes with rivals and with the hindsight optimum. Needs no server.", examples)
    parser.usage = "%(prog)s [SPEC] SAMPLES [LIVE ...] [flags]"
    about = "a spec, unless flags give it; the samples; then each period's requests. Or one log for both."
    parser.add_argument("files", metavar="FILE", nargs="+", help=about)
    parser.add_argument(
        "--p", type=float, help="without --split, the share of the one log that trains; default: 0.1"
    )
    parser.add_argument("--only", metavar="NAME,...", help="run these modes and rivals, however slow")
    parser.add_argument("--report", metavar="FILE.html", help="also write a page with plots")
    parser.add_argument(
        "--processes", type=int, metavar="N", help="how many work side by side; default: one a core, up to 4"
    )
    flags.spec(parser)
    flags.exports(parser)


def _convert(parser: ArgumentParser) -> None:
    examples = (
        "allotment convert bookings.csv --time Booked --value Total --from-date In --until-date Out | head"
    )
    _local(parser, "Print a file's requests as they were understood, as NDJSON. Needs no server.", examples)
    parser.usage = "%(prog)s [SPEC] FILE [flags]"
    parser.add_argument("files", metavar="FILE", nargs="+", help=f"a spec, if you have one; then {_FORMATS}")
    flags.spec(parser)
    flags.exports(parser)


def _serve(parser: ArgumentParser) -> None:
    from api.process.settings import SECRET, Settings

    parser.description = (
        "Run the service. Without --redis-url it keeps its data in an embedded Valkey server."
    )
    parser.epilog = (
        "Each flag is also a variable, such as ALLOTMENT_REDIS_URL.\n"
        "ALLOTMENT_ADMIN_KEYS and ALLOTMENT_DECIDE_KEYS hold comma-separated bearer keys."
    )
    settings = [name for name in Settings.model_fields if name not in SECRET]
    for name in settings:
        field, flag = Settings.model_fields[name], "--" + name.replace("_", "-")
        if field.annotation is bool:
            parser.add_argument(flag, action="store_const", const="true", help=field.description)
        else:
            default = "" if field.default in (None, (), "") else f" Default: {field.default}."
            parser.add_argument(
                flag, metavar=name.rpartition("_")[2].upper(), help=f"{field.description}{default}"
            )
    parser.set_defaults(settings=settings)


def _create(parser: ArgumentParser) -> None:
    examples = """
        allotment create hotel --max 'night:*=120' --season-days 364 --mode paced
        allotment create bids --max spend=500 --window day --timezone Europe/Berlin --mode paced --learn
        allotment create weekend --resources rooms.csv
        allotment create hotel spec.json
    """
    description = "Create an allocator from flags, a spec file, or both: flags win. Repeating it is harmless."
    _remote(parser, description, examples)
    parser.add_argument("spec", metavar="SPEC", nargs="?", help="a JSON spec, or - for standard input")
    flags.spec(parser)
    flags.journal(parser)
    flags.reading(parser, leave_out=["date_order"])


def _train(parser: ArgumentParser) -> None:
    examples = """
        allotment train hotel bookings.csv --time Booked --value Total --from-date In --until-date Out
        allotment train weekend samples.xlsx --sheet March --ignore guest,notes
        allotment train hotel                    # again, on the stored samples
    """
    _remote(parser, "Train an allocator, and wait until the new policy serves. Spend is kept.", examples)
    parser.add_argument("samples", metavar="SAMPLES", nargs="?", help=f"{_FORMATS}, or - for standard input")
    flags.exports(parser)


def _decide(parser: ArgumentParser) -> None:
    description = (
        "Decide requests in order, and charge them. A pipe of NDJSON is answered line by line.\n"
        "A request is charged once for each id: without ids, running a file twice charges twice."
    )
    examples = """
        allotment decide hotel today.csv --dry-run
        allotment decide hotel today.csv --csv > decisions.csv
        tail -f requests.ndjson | allotment decide hotel --json
    """
    _remote(parser, description, examples)
    parser.add_argument(
        "requests", metavar="REQUESTS", nargs="?", help=f"{_FORMATS}; default: standard input"
    )
    parser.add_argument("--csv", action="store_true", help="print CSV, with each request's row in the input")
    parser.add_argument("--dry-run", action="store_true", help="charge and record nothing")
    parser.add_argument("--explain", action="store_true", help="add the prices and each option's score")
    parser.add_argument(
        "--detail", action="store_true", help="add what is left, when to retry, and the least value"
    )
    flags.exports(parser)


def _settle(parser: ArgumentParser) -> None:
    examples = """
        allotment settle llm call-17 --use usd=0.11
        allotment settle hotel b-1042            # confirms a hold
    """
    _remote(parser, "Give a decision its final use and value. Repeating it is harmless.", examples)
    parser.add_argument("id", metavar="ID", help="the request's id")
    flags.amounts(parser, "--use", "the whole final use; default: the decision's")
    parser.add_argument("--value", type=float, help="the final value; default: the decision's")
    parser.add_argument("--force", action="store_true", help="charge it even if its hold has expired")
    parser.add_argument(
        "--period", type=int, metavar="N", help="the decision's; default: the latest with this id"
    )


def _release(parser: ArgumentParser) -> None:
    _remote(
        parser, "Give decisions' use back. Repeating it is harmless.", "allotment release hotel b-1042 b-1043"
    )
    parser.add_argument("ids", metavar="ID", nargs="+", help="a request's id")
    parser.add_argument(
        "--period", type=int, metavar="N", help="the decisions'; default: the latest with each id"
    )


def _credit(parser: ArgumentParser) -> None:
    examples = """
        allotment credit shop payment-981 wallet:ada=25
        allotment credit shop refund-981 wallet:ada=-25
    """
    _remote(parser, "Add to what a resource or a member may use. Each id counts once.", examples)
    parser.add_argument("id", metavar="ID", help="such as the payment's")
    flags.signed_amount(parser, "credit", "it lasts until the next reset; a negative one takes back")


def _admit(parser: ArgumentParser) -> None:
    description = "Make a proxy's check, which is charged. It exits with 1 if the call may not pass."
    _remote(parser, description, "allotment admit api X-User=ada && ./nightly-job")
    parser.add_argument("headers", metavar="HEADER=VALUE", nargs="*", help="those that the admission names")


def _status(parser: ArgumentParser) -> None:
    examples = """
        allotment status
        allotment status hotel --all | grep 2030-07
    """
    description = "Show one allocator's policy, ledger and spend against plan, or list all allocators."
    _remote(parser, description, examples, name_is_optional=True)
    parser.add_argument("--all", action="store_true", help="show every resource, member in use and refit")


def _usage(parser: ArgumentParser) -> None:
    examples = """
        allotment usage llm
        allotment usage llm --every hour --from 2030-03-12 --until 2030-03-13
        allotment usage llm --every month --csv > usage.csv
    """
    _remote(parser, "Show what was decided and used in each hour, day or month that had traffic.", examples)
    parser.add_argument("--every", choices=("hour", "day", "month"), default="day", help="default: day")
    parser.add_argument("--from", dest="since", metavar="TIME", help="a day or time, local to the allocator")
    parser.add_argument("--until", metavar="TIME", help="up to, but not including, this one")
    parser.add_argument("--csv", action="store_true", help="print CSV, with a column for each resource")


def _events(parser: ArgumentParser) -> None:
    examples = """
        allotment events llm
        allotment events llm --follow --json >> events.ndjson
        allotment events llm --csv > events.csv
    """
    _remote(parser, "Print the journal, oldest first. The allocator needs --journal-entries.", examples)
    parser.add_argument("--follow", "-f", action="store_true", help="go on to print new events as they come")
    parser.add_argument("--after", metavar="CURSOR", help="start after the event with this cursor")
    parser.add_argument("--csv", action="store_true", help="print CSV, with a row for each resource changed")


def _update(parser: ArgumentParser) -> None:
    examples = """
        allotment update hotel --max night:2030-07-14=100
        allotment update llm --extra usd=5 --learn
    """
    _remote(parser, "Change limits, add resources, or top some up. Spend and the policy are kept.", examples)
    flags.limits(parser)
    flags.journal(parser)
    flags.amounts(parser, "--extra", "so much more than max, until the next reset")
    parser.add_argument(
        "--ordinary", metavar="MEMBER", action="append", help="give it its family's limits again"
    )
    parser.add_argument("--now", metavar="TIME", help="set a clock that follows the requests")
    flags.reading(parser, leave_out=["date_order"])


def _next_period(parser: ArgumentParser) -> None:
    _remote(parser, "Start the next period, with fresh budgets.", "allotment next-period weekend")
    parser.add_argument(
        "--period", type=int, metavar="N", help="its number, so that repeating this is harmless"
    )


def _delete(parser: ArgumentParser) -> None:
    _remote(
        parser, "Delete an allocator, with its ledger and samples. It asks first.", "allotment delete hotel"
    )
    parser.add_argument("--yes", "-y", action="store_true", help="do not ask")


def _keys(parser: ArgumentParser) -> None:
    examples = """
        allotment keys add checkout --role decide --allocators 'shop,shop-*' --file keys.json
        allotment keys list --file keys.json
        allotment keys revoke checkout --file keys.json
    """
    description = "Make, list or revoke named keys. A new key is printed once, and only its hash is stored."
    _local(parser, description, examples)
    parser.add_argument("action", choices=["add", "list", "revoke"])
    parser.add_argument("key_name", metavar="NAME", nargs="?", help="the key's name, which events show")
    parser.add_argument("--role", choices=["read", "decide", "admin"], help="what a new key may do")
    parser.add_argument(
        "--allocators", metavar="NAME,...", action="append", help="those that it may touch; default: *"
    )
    parser.add_argument("--file", "--keys-file", help="default: ALLOTMENT_KEYS_FILE")


def _demo(parser: ArgumentParser) -> None:
    description = (
        "Start a private server, train it on a generated day of ad traffic, decide the next day in each\n"
        "mode, and stop it again. Needs no files and leaves none."
    )
    _local(parser, description, "allotment demo")


# In the order of use.
COMMANDS = {
    "demo": Command("demo.run", "watch it work on generated traffic", _demo),
    "convert": Command("convert.run", "print a file's requests as they were understood", _convert),
    "backtest": Command("backtest.run", "see what each mode would have earned on past traffic", _backtest),
    "serve": Command("serve.run", "run the service", _serve),
    "create": Command("manage.create", "create an allocator", _create),
    "train": Command("train.run", "train an allocator on samples", _train),
    "decide": Command("decide.run", "decide a file or a pipe", _decide),
    "admit": Command("admit.run", "ask as a proxy does whether a call may pass", _admit),
    "settle": Command("settle.settle", "give a decision its final use and value", _settle),
    "release": Command("settle.release", "give a decision's use back", _release),
    "credit": Command("credit.run", "add to a wallet or a budget", _credit),
    "status": Command("status.run", "show an allocator, or list them", _status),
    "usage": Command("history.usage", "show what was used, by hour, day or month", _usage),
    "events": Command("history.events", "print the journal, or follow it", _events),
    "update": Command("manage.update", "change limits, or top them up", _update),
    "next-period": Command("manage.next_period", "start the next period", _next_period),
    "delete": Command("manage.delete", "delete an allocator", _delete),
    "keys": Command("keys.run", "make, list or revoke named keys", _keys),
}
