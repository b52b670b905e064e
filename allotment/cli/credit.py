"""`allotment credit`"""

import argparse

from allotment.cli import exits, output, remote


def run(args: argparse.Namespace) -> int:
    resource, amount = args.credit
    remote.check_sendable({"id": args.id, "resource": resource, "amount": amount})
    with remote.connect(args) as client:
        made = client.credit(args.name, args.id, resource, amount)
    left = "no limit" if made.remaining is None else f"{output.shown(made.remaining)} left"
    what = f"credited{' already' * made.replayed} {output.shown(made.amount)}"
    line = f"{output.shown(made.id)}: {what}; {output.shown(made.resource)} has {left}"
    print(output.as_json(made) if args.json else line)
    return exits.OK
