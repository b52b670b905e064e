"""`allotment serve`"""

import argparse

from allotment.cli import exits
from api.server import serve


def run(args: argparse.Namespace) -> int:
    serve({name: getattr(args, name) for name in args.settings if getattr(args, name) is not None})
    return exits.OK
