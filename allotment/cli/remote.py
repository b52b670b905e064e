"""What the commands that call a running service share."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path

import httpx

from allotment.cli import exits
from allotment.client import DEFAULT_URL, ApiError, Client
from allotment.client.bodies import encode
from service.core.errors import Invalid

_NAMES_COMPARED, _NAMES_LISTED = 1_000, 10


@contextmanager
def connect(args: argparse.Namespace) -> Iterator[Client]:
    try:
        client = Client(
            args.url or os.environ.get("ALLOTMENT_URL") or DEFAULT_URL, os.environ.get("ALLOTMENT_KEY")
        )
    except (ValueError, httpx.InvalidURL) as error:
        raise SystemExit(args.usage_error(exits.printable(str(error)))) from None
    with client:
        try:
            yield client
        except ApiError as error:
            if error.code != "unknown_allocator":
                raise
            raise ApiError(error.code, _no_such_allocator(client, args.name), error.status) from None


def check_name(args: argparse.Namespace, file: str | None) -> None:
    """Catches a file in the name's place: the name was left out, or the two were swapped."""
    if (
        Path(args.name).suffix
        and os.path.isfile(args.name)
        and not (file and (file == "-" or os.path.exists(file)))
    ):
        cure = f"{args.prog} {file or 'NAME'} {args.name}"
        args.usage_error(
            exits.printable(f"{args.name} is a file, but the allocator's name comes first: {cure}")
        )


def check_exists(client: Client, name: str) -> None:
    """One that is damaged exists too."""
    try:
        client.status(name)
    except ApiError as error:
        if error.code != "storage_damaged":
            raise


def _no_such_allocator(client: Client, name: str) -> str:
    known = []
    with suppress(ApiError):  # this key may not list them
        known = [each.name for each in client.allocators(limit=_NAMES_COMPARED).allocators]
    advice = f"make it with `allotment create {name}`"
    if near := get_close_matches(name, known, 1):
        advice = f"did you mean {near[0]!r}?"
    elif known:
        advice += f", or use one of {', '.join(known[:_NAMES_LISTED])}"
    return f"no allocator is named {name!r}; {advice}"


def check_sendable(body: object) -> bytes:
    """The JSON parser lets through a few things that cannot be written back as JSON."""
    try:
        return encode(body)
    except UnicodeEncodeError:
        raise Invalid("holds half of a surrogate pair, which is not text") from None
    except RecursionError:
        raise Invalid("is nested too deeply") from None
    except ValueError as error:
        raise Invalid(str(error)) from None
