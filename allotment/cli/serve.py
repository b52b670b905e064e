"""`allotment serve`"""

import argparse
import os

from allotment.cli import Subparsers, exits


def register(subparsers: Subparsers) -> None:
    # The arrays are small, and BLAS threads would fight the workers. NumPy reads this as it loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from api.process.settings import SECRET, Settings

    parser = subparsers.add_parser(
        "serve",
        help="run the service",
        description="Run the service. Without --redis-url it keeps its data in an embedded Valkey server.",
        epilog="Each flag is also a variable, such as ALLOTMENT_REDIS_URL. "
        "ALLOTMENT_ADMIN_KEYS and ALLOTMENT_DECIDE_KEYS hold comma-separated bearer keys.",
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
    parser.set_defaults(run=run, settings=settings)


def run(args: argparse.Namespace) -> int:
    from api.server import serve

    serve({name: getattr(args, name) for name in args.settings if getattr(args, name) is not None})
    return exits.OK
