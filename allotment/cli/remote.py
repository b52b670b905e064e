"""What the commands that call a running service share."""

import argparse
import os
from typing import TYPE_CHECKING

import httpx

from allotment.cli import Subparsers, exits
from allotment.client import DEFAULT_URL, Client
from allotment.client.bodies import encode
from service.core.errors import Invalid

if TYPE_CHECKING:
    from service.core.spec import Spec


def add_command(
    subparsers: Subparsers, name: str, summary: str, description: str, examples: str
) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(
        name,
        help=summary,
        description=description,
        epilog=f"examples:\n{examples}\nA service with keys needs one in ALLOTMENT_KEY.\n\n{exits.HELP}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--url", help=f"the service; by default ALLOTMENT_URL, or else {DEFAULT_URL}")
    parser.add_argument("--json", action="store_true", help="print JSON, for programs")
    parser.set_defaults(usage_error=parser.error)
    return parser


def connect(args: argparse.Namespace) -> Client:
    try:
        return Client(
            args.url or os.environ.get("ALLOTMENT_URL") or DEFAULT_URL, os.environ.get("ALLOTMENT_KEY")
        )
    except (ValueError, httpx.InvalidURL) as error:
        raise SystemExit(args.usage_error(exits.printable(str(error)))) from None


def check_sendable(body: object) -> None:
    """The JSON parser lets through a few things that cannot be written back as JSON."""
    try:
        encode(body)
    except UnicodeEncodeError:
        raise Invalid("holds half of a surrogate pair, which is not text") from None
    except RecursionError:
        raise Invalid("is nested too deeply") from None
    except ValueError as error:
        raise Invalid(str(error)) from None


def spec_for_reading(client: Client, name: str) -> "Spec":
    """As much of an allocator's spec as it takes to read a table."""
    from service.core.defaults import make_spec  # loads NumPy, which `status` does without
    from service.core.spec import Resource

    allocator = client.status(name)
    resources = dict.fromkeys(allocator.resources, Resource())
    return make_spec(allocator.horizon, resources, problem=allocator.problem, timezone=allocator.timezone)
