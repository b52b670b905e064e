"""`allotment settle` and `release`"""

import argparse
import sys
from collections.abc import Mapping
from decimal import Decimal

from allotment.cli import exits, output, remote
from allotment.client import ApiError


def settle(args: argparse.Namespace) -> int:
    remote.check_sendable({"id": args.id, "use": args.use, "value": args.value})
    with remote.connect(args) as client:
        settled = client.settle(
            args.name, args.id, args.use, value=args.value, period=args.period, force=args.force
        )
    facts = [f"value {output.shown(settled.value)}", f"use {_listed(settled.use)}"]
    facts += [f"past the limit by {_listed(settled.overage)}"] * bool(settled.overage)
    line = f"{output.shown(settled.id)}: settled{' already' * settled.replayed}; {'; '.join(facts)}"
    print(output.as_json(settled) if args.json else line)
    return exits.OK


def release(args: argparse.Namespace) -> int:
    asked = [{"id": id, "period": args.period} for id in args.ids]
    remote.check_sendable(asked)
    with remote.connect(args) as client:
        slots = client.release_batch(args.name, asked)
    code = exits.OK
    for id, slot in zip(args.ids, slots, strict=True):
        if isinstance(slot, ApiError):
            code = max(code, exits.of_status(slot.status))
            print(f"allotment: {output.shown(id)}: {output.shown(slot.detail)}", file=sys.stderr)
        else:
            line = f"{output.shown(id)}: released{' already' * slot.replayed}; use {_listed(slot.use)}"
            print(output.as_json(slot) if args.json else line)
    return code


def _listed(use: Mapping[str, Decimal]) -> str:
    return (
        ", ".join(f"{output.shown(name)}={output.shown(amount)}" for name, amount in use.items()) or "nothing"
    )
