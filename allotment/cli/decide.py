"""`allotment decide`"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import msgspec

from allotment.cli import exits, flags, output, remote
from allotment.cli.decision_lines import Item, print_csv_line, print_json_line, print_table_line
from allotment.client import ApiError, Client, Decision
from allotment.client.batches import batches
from allotment.client.bodies import Fields, with_id
from allotment.converting import spec_for_reading
from allotment.inputs import files
from allotment.inputs.frames import is_parquet
from allotment.inputs.reading import Reader, Stored
from allotment.inputs.recipe import Recipe
from api.formats.parsing import parse_json
from api.formats.readers import format_of_file
from api.formats.readers.detection import starts_json_lines
from api.formats.readers.json_items import Document, ndjson_items, piped_items
from api.formats.readers.source import Source
from service.core.defaults import make_spec
from service.core.errors import Invalid
from service.core.limits import Limits


class _Parsed(NamedTuple):
    item: Item
    request: Fields | ApiError


def run(args: argparse.Namespace) -> int:
    remote.check_name(args, args.requests)
    if args.requests is None and sys.stdin.isatty():
        args.usage_error("name a file of REQUESTS, or pipe them in")
    if args.csv and args.json:
        args.usage_error("choose --csv or --json")
    print_line = print_csv_line if args.csv else print_json_line if args.json else print_table_line
    tally, value, code = Counter[str](), 0.0, exits.OK
    with remote.connect(args) as client:
        for group in _groups(client, args):
            for (item, _), slot in zip(group, _decided(client, args, group), strict=True):
                print_line(item, slot, not tally)
                if isinstance(slot, ApiError):
                    tally["failed"] += 1
                    code = max(code, exits.of_status(slot.status))
                else:
                    tally["released" if slot.released else "replayed" if slot.replayed else slot.reason] += 1
                    value += 0 if slot.replayed else slot.value
            sys.stdout.flush()
    if not args.json:
        counts = [
            output.counted(tally.total(), "request"),
            *(f"{n:,} {why}" for why, n in tally.most_common()),
        ]
        dry = " (a dry run: nothing was charged)" if args.dry_run else ""
        print(f"{', '.join(counts)}; value {output.shown(value)}{dry}", file=sys.stderr)
    return code


def _groups(client: Client, args: argparse.Namespace) -> Iterator[list[_Parsed]]:
    # JSON goes to the service as it is, so only a table needs the allocator's spec.
    reader = Reader.of(make_spec(0, {}), flags.reading_keywords(args))
    path, encoding, is_plain = args.requests or "-", reader.options.encoding, reader.recipe == Recipe()
    with files.opened(path) as given:
        if not given.peek():
            return
        if is_plain and not given.seekable() and not encoding and starts_json_lines(given.peek()):
            for lines in piped_items(given, Limits()):
                yield from _grouped(_of_lines(lines))
            return
        with files.on_disk(path, given) as stored, stored.open("rb") as file:
            format = format_of_file(stored) if is_plain and not is_parquet(stored) else "csv"
            if format == "ndjson":
                yield from _grouped(_of_lines(ndjson_items(Source(file, Limits(), encoding))))
            elif format == "json":
                document = Document(Source(file, Limits(), encoding), None)
                for _ in document.items():  # so that a broken document charges nothing
                    pass
                yield from _grouped(
                    Item(k + 1, f"{document.field}[{k}]", text) for k, text in document.items()
                )
            else:
                reader.spec = spec_for_reading(client.status(args.name))
                yield from _grouped(_of_table(stored, reader))


def _of_lines(lines: Iterable[tuple[int, bytes]]) -> Iterator[Item]:
    return (Item(number, f"line {number}", line) for number, line in lines)


def _of_table(stored: Path, reader: Reader) -> list[Item]:
    """All are read first, so that a bad row anywhere charges nothing."""
    items, had_outcomes = [], False
    for row, request in chain.from_iterable(reader.numbered(Stored(stored), side="after")):
        for option in request.options:
            had_outcomes |= bool(option.outcome)
            option.outcome = msgspec.UNSET
        items.append(Item(row, f"row {row}", msgspec.json.encode(request)))
    unsent = "outcomes are not sent with live requests; report them with `allotment settle` or `release`"
    output.print_warnings(reader.warnings + [unsent] * had_outcomes)
    return items


def _grouped(items: Iterable[Item]) -> Iterator[list[_Parsed]]:
    return batches(map(_parsed, items))


def _parsed(item: Item) -> tuple[_Parsed, int]:
    """With its size in a batch."""
    try:
        if not isinstance(stated := parse_json(item.text), dict):
            raise Invalid("must be a JSON object")
        request = with_id(stated)
        return _Parsed(item, request), len(remote.check_sendable(request))
    except Invalid as error:
        return _Parsed(item, ApiError(error.code, error.detail, 422)), len(item.text)


def _decided(client: Client, args: argparse.Namespace, group: list[_Parsed]) -> Iterator[Decision | ApiError]:
    """A bad request refuses its batch and charges nothing, so the halves are tried until it stands alone."""
    asked = {"explain": args.explain, "dry_run": args.dry_run, "detail": args.detail}
    try:
        requests = []
        for _, request in group:
            if isinstance(request, ApiError):
                raise request
            requests.append(request)
        if len(requests) == 1:
            yield client.decide(args.name, requests[0], **asked)
        else:
            yield from client.decide_batch(args.name, requests, **asked)
    except ApiError as error:
        if exits.of_status(error.status) == exits.UNAVAILABLE:
            count, place = output.counted(len(group), "request"), group[0].item.place
            doubt = f"{count} from {place} on may or may not be charged"
            raise ApiError(error.code, f"{doubt}: {error.detail}", error.status) from None
        if error.status not in (413, 422) and error.code not in ("id_conflict", "period_closed"):
            raise
        if len(group) == 1:
            yield error
            return
        yield from _decided(client, args, group[: len(group) // 2])
        yield from _decided(client, args, group[len(group) // 2 :])
