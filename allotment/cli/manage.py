"""`allotment create`, `update`, `next-period` and `delete`"""

import argparse
import sys

from allotment.cli import exits, output, remote
from allotment.cli.specs import limits_of, stated_spec
from allotment.client.replies import Allocator
from service.core.errors import Invalid

_CHANGES = ("horizon", "learn", "now", "journal_entries")


def create(args: argparse.Namespace) -> int:
    remote.check_name(args, args.spec)
    if not args.spec and not (args.max or args.min or args.resources):
        args.usage_error("give a SPEC file, or --max or --resources")
    spec = stated_spec(args, args.spec)
    if args.journal_entries is not None:
        spec["journal_entries"] = args.journal_entries
    remote.check_sendable(spec)
    with remote.connect(args) as client:
        made = client.create(args.name, spec)
    advice = ""
    if made.admission and made.mode != "strict":
        advice = f"\nNext: allotment admit {made.name} HEADER=VALUE"
    elif made.learn:
        advice = f"\nNext: allotment decide {made.name} REQUESTS, or train it first if you have samples"
    elif made.policy is None:
        advice = f"\nNext: allotment train {made.name} SAMPLES"
    return _show(args, made, output.spec_line(made) + advice)


def update(args: argparse.Namespace) -> int:
    changes = {name: given for name in _CHANGES if (given := getattr(args, name)) is not None}
    if resources := limits_of(args, {}) | dict.fromkeys(args.ordinary or ()):
        changes["resources"] = resources
    if not changes:
        args.usage_error("say what to change, such as with --max, --extra, --horizon or --learn")
    remote.check_sendable(changes)
    with remote.connect(args) as client:
        known = client.status(args.name).resources
        changed = client.update(args.name, **changes)
    added = [f"added {output.shown(name)}" for name in changed.resources if name not in known]
    return _show(args, changed, "; ".join([output.spec_line(changed), *added[:10]]))


def next_period(args: argparse.Namespace) -> int:
    with remote.connect(args) as client:
        period = client.status(args.name).period + 1 if args.period is None else args.period
        begun = client.start_period(args.name, period)
    return _show(args, begun, f"{begun.name}: period {begun.period}")


def delete(args: argparse.Namespace) -> int:
    with remote.connect(args) as client:
        if not args.yes:
            remote.check_exists(client, args.name)
            question = f"Delete {output.shown(args.name)}, with its ledger and samples, for good? [y/N] "
            print(question, end="", file=sys.stderr, flush=True)
            if sys.stdin.readline().strip().lower() not in ("y", "yes"):
                raise Invalid("nothing was deleted; answer y, or pass --yes")
        client.delete(args.name)
    print(output.as_json({"deleted": args.name}) if args.json else f"Deleted {output.shown(args.name)}.")
    return exits.OK


def _show(args: argparse.Namespace, allocator: Allocator, text: str) -> int:
    print(output.as_json(allocator) if args.json else text)
    return exits.OK
