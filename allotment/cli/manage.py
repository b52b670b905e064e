"""`allotment create`"""

import argparse
from decimal import Decimal, InvalidOperation
from typing import Any, get_args

from allotment.cli import Subparsers, exits, files, output, remote
from api.formats.readers import format_of_file
from api.formats.readers.budgets import read_budgets
from service.core.errors import Invalid
from service.core.spec import Mode, OnExhaustion, Problem

_FIELDS = ("horizon", "problem", "mode", "on_exhaustion", "seed", "learn")
_EXAMPLES = """\
  allotment create hotel --horizon 6500 --max fri=120 --max sat=120
  allotment create hotel --horizon 6500 --resources rooms.csv --mode paced
  allotment create bids --horizon 80000 --max spend=500 --mode paced --learn
  allotment create hotel spec.json
"""


def register(subparsers: Subparsers) -> None:
    description = "Create an allocator from flags, a spec file, or both: flags win. Repeating it is harmless."
    parser = remote.add_command(subparsers, "create", "create an allocator", description, _EXAMPLES)
    parser.add_argument("name", metavar="NAME", help="the allocator's name")
    parser.add_argument("spec", metavar="SPEC", nargs="?", help="a JSON spec, or - for standard input")
    parser.add_argument(
        "--horizon", type=int, metavar="N", help="the requests in one period; default: by the samples"
    )
    for limit, meaning in (("max", "a resource's budget"), ("min", "what a resource must deliver")):
        parser.add_argument(
            f"--{limit}",
            type=_limit,
            action="append",
            default=[],
            metavar="RESOURCE=AMOUNT",
            help=f"{meaning}; repeat it",
        )
    parser.add_argument(
        "--resources", metavar="FILE", help="a CSV or xlsx table with columns resource and max"
    )
    parser.add_argument("--problem", choices=get_args(Problem), help="default: allocation")
    parser.add_argument("--mode", choices=get_args(Mode), help="default: independent")
    parser.add_argument("--on-exhaustion", choices=get_args(OnExhaustion), help="default: by mode")
    parser.add_argument("--learn", action="store_const", const=True, help="learn from live traffic")
    parser.add_argument("--seed", type=int, metavar="N", help="fixes every random choice")
    files.add_read_flags(parser, leave_out=["date_order"])
    parser.set_defaults(run=run)


def _limit(text: str) -> tuple[str, Decimal]:
    resource, equals, amount = text.rpartition("=")
    try:
        if equals and Decimal(amount).is_finite():
            return resource, Decimal(amount)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not RESOURCE=AMOUNT with a plain number, as in fri=1200.5")


def run(args: argparse.Namespace) -> int:
    if not args.spec and not (args.max or args.min or args.resources):
        args.usage_error("give a SPEC file, or --max or --resources")
    spec = files.read_json(args.spec) if args.spec else {}
    if not isinstance(spec, dict) or not isinstance(spec.setdefault("resources", {}), dict):
        raise Invalid("must be a JSON object, as must its `resources`").at(files.label(args.spec))
    spec |= {field: getattr(args, field) for field in _FIELDS if getattr(args, field) is not None}
    _add_resources(spec["resources"], args)
    remote.check_sendable(spec)
    with remote.connect(args) as client:
        made = client.create(args.name, spec)
    if args.json:
        print(output.as_json(made))
        return exits.OK
    print(output.spec_line(made))
    if made.learn and (made.horizon or made.window):
        print(f"Next: allotment decide {made.name} REQUESTS, or train it first if you have samples")
    elif made.policy is None:
        print(f"Next: allotment train {made.name} SAMPLES")
    return exits.OK


def _add_resources(resources: dict[str, Any], args: argparse.Namespace) -> None:
    if args.resources:
        warnings: list[str] = []
        options = files.read_options(args)
        with files.on_disk(args.resources) as stored, stored.open("rb") as file:
            resources |= read_budgets(file, format_of_file(stored), options, warnings)
        output.print_warnings(warnings)
    for limit in ("max", "min"):
        for name, amount in getattr(args, limit):
            stated = resources.get(name, {})
            resources[name] = (stated if isinstance(stated, dict) else {"max": stated}) | {limit: amount}
