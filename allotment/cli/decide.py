"""`allotment decide`"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from allotment.cli import Subparsers, exits, files, output, remote
from allotment.client import BATCH_BYTES, BATCH_SIZE, ApiError, Client, Decision
from api.formats.parsing import parse_json
from api.formats.readers import ReadOptions, format_of_file
from api.formats.readers.detection import starts_json_lines
from api.formats.readers.json_items import Document, ndjson_items, piped_items
from api.formats.readers.source import Source
from service.core.errors import Invalid
from service.core.limits import Limits
from service.core.spec import Spec

Item = tuple[str, bytes]  # a request's place in the input, and its JSON

_TITLES = ("ID", "OPTION", "REASON", "VALUE", "DETAIL")
_WIDTHS = (32, 16, 10, 12, 0)
_EXAMPLES = """\
  allotment decide hotel today.csv --dry-run
  tail -f requests.ndjson | allotment decide hotel --json
"""


def register(subparsers: Subparsers) -> None:
    description = (
        "Decide requests in order, and charge them. A pipe of NDJSON is answered line by line.\n"
        "A request is charged once for each id: without ids, running a file twice charges twice."
    )
    parser = remote.add_command(subparsers, "decide", "decide a file or a pipe", description, _EXAMPLES)
    parser.add_argument("name", metavar="NAME", help="the allocator's name")
    parser.add_argument(
        "requests",
        metavar="REQUESTS",
        nargs="?",
        help="CSV, TSV, xlsx, JSON or NDJSON; default: standard input",
    )
    parser.add_argument("--dry-run", action="store_true", help="charge and record nothing")
    parser.add_argument("--explain", action="store_true", help="add the prices and each option's score")
    files.add_read_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    if args.requests is None and sys.stdin.isatty():
        args.usage_error("name a file of REQUESTS, or pipe them in")
    tally, value, code = Counter[str](), 0.0, exits.OK
    with remote.connect(args) as client:
        for items in _groups(client, args):
            for (place, _), slot in zip(items, _decided(client, args, items), strict=True):
                if not tally and not args.json:
                    print(_line(_TITLES))
                if isinstance(slot, ApiError):
                    tally["failed"] += 1
                    code = max(code, exits.of_status(slot.status))
                    _print_failure(place, slot, args.json)
                else:
                    tally["released" if slot.released else "replayed" if slot.replayed else slot.reason] += 1
                    value += 0 if slot.replayed else slot.value
                    print(output.as_json(slot) if args.json else _line(_cells(slot)))
            sys.stdout.flush()
    if not args.json:
        counts = [
            output.counted(tally.total(), "request"),
            *(f"{n:,} {why}" for why, n in tally.most_common()),
        ]
        dry = " (a dry run: nothing was charged)" if args.dry_run else ""
        print(f"{', '.join(counts)}; value {output.shown(value)}{dry}", file=sys.stderr)
    return code


def _groups(client: Client, args: argparse.Namespace) -> Iterator[list[Item]]:
    path, options = args.requests or "-", files.read_options(args)
    with files.opened(path) as given:
        if not given.peek():
            return
        if not given.seekable() and not options.encoding and starts_json_lines(given.peek()):
            for lines in piped_items(given, Limits()):
                yield from _grouped((f"line {number}", line) for number, line in lines)
            return
        with files.on_disk(path, given) as stored, stored.open("rb") as file:
            format, source = format_of_file(stored), Source(file, Limits(), options.encoding)
            if format == "ndjson":
                yield from _grouped((f"line {number}", line) for number, line in ndjson_items(source))
            elif format == "json":
                document = Document(source, None)
                for _ in document.items():  # so that a broken document charges nothing
                    pass
                yield from _grouped((f"{document.field}[{index}]", item) for index, item in document.items())
            else:
                yield from _grouped(_table_items(stored, remote.spec_for_reading(client, args.name), options))


def _table_items(stored: Path, spec: Spec, options: ReadOptions) -> Iterator[Item]:
    # Read twice, so that a bad row anywhere charges nothing.
    with files.reading_of(stored, spec, options) as reading:
        for _ in reading:
            pass
    output.print_warnings(reading.warnings)
    with files.reading_of(stored, spec, options) as reading:
        for number, request in enumerate(chain.from_iterable(reading), 1):
            for option in request.options:
                option.outcome = msgspec.UNSET  # the service may not know it yet
            yield f"request {number}", msgspec.json.encode(request)


def _grouped(items: Iterable[Item]) -> Iterator[list[Item]]:
    """Half of a batch's bytes are left for the ids that the client adds."""
    group: list[Item] = []
    size_bytes = 0
    for item in items:
        if group and (len(group) == BATCH_SIZE or size_bytes + len(item[1]) > BATCH_BYTES // 2):
            yield group
            group, size_bytes = [], 0
        group.append(item)
        size_bytes += len(item[1])
    if group:
        yield group


def _decided(client: Client, args: argparse.Namespace, items: list[Item]) -> Iterator[Decision | ApiError]:
    """A bad request refuses its batch and charges nothing, so the halves are tried until it stands alone."""
    flags = {"explain": args.explain, "dry_run": args.dry_run}
    try:
        requests = [_request(text) for _, text in items]
        if len(requests) == 1:
            yield client.decide(args.name, requests[0], **flags)
        else:
            yield from client.decide_batch(args.name, requests, **flags)
    except ApiError as error:
        if exits.of_status(error.status) == exits.UNAVAILABLE:
            doubt = f"{output.counted(len(items), 'request')} from {items[0][0]} on may or may not be charged"
            raise ApiError(error.code, f"{doubt}: {error.detail}", error.status) from None
        if error.status not in (413, 422) and error.code not in ("id_conflict", "period_closed"):
            raise
        if len(items) == 1:
            yield error
            return
        yield from _decided(client, args, items[: len(items) // 2])
        yield from _decided(client, args, items[len(items) // 2 :])


def _request(text: bytes) -> dict[str, Any]:
    try:
        if not isinstance(request := parse_json(text), dict):
            raise Invalid("must be a JSON object")
        remote.check_sendable(request)
    except Invalid as error:
        raise ApiError(error.code, error.detail, 422) from None
    return request


def _print_failure(place: str, error: ApiError, as_json: bool) -> None:
    detail = f"{place}: {error.detail}"
    id = error.ids[0] if error.ids else None
    if as_json:
        print(
            output.as_json(
                {"id": id, "error": {"status": error.status, "code": error.code, "detail": detail}}
            )
        )
    else:
        print(_line((id, None, "error", None, detail)))


def _cells(decision: Decision) -> tuple[output.Cell, ...]:
    details = [word for word in ("replayed", "released") if getattr(decision, word)]
    if decision.blocked_by:
        details.append(f"short of {', '.join(decision.blocked_by)}")
    if decision.explain:
        for title, numbers in (("prices", decision.explain.prices), ("scores", decision.explain.scores)):
            details.append(f"{title} {', '.join(f'{name}={output.shown(n)}' for name, n in numbers.items())}")
    value = None if decision.option is None else decision.value
    return decision.id, decision.option, decision.reason, value, "; ".join(details)


def _line(cells: Iterable[output.Cell]) -> str:
    return output.aligned(map(output.shown, cells), _WIDTHS, (title != "VALUE" for title in _TITLES))
