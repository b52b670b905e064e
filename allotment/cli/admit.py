"""`allotment admit`"""

import argparse

from allotment.cli import exits, output, remote


def run(args: argparse.Namespace) -> int:
    headers = {}
    for stated in args.headers:
        name, equals, text = stated.partition("=")
        if not equals or name.lower() in headers:
            args.usage_error(exits.printable(f"{stated}: give each header once, as HEADER=VALUE"))
        headers[name.lower()] = text
    with remote.connect(args) as client:
        try:
            answer = client.admit(args.name, headers)
        except ValueError as error:
            raise SystemExit(args.usage_error(exits.printable(str(error)))) from None
    line = "admitted" if answer.admitted else f"refused: {answer.reason}"
    if answer.retry_after_seconds is not None:
        line += f"; try again in {answer.retry_after_seconds:,.0f} s"
    print(output.as_json(answer) if args.json else f"{output.shown(answer.id)}: {line}")
    return exits.OK if answer.admitted else exits.REFUSED
