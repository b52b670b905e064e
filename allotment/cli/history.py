"""`allotment usage` and `allotment events`"""

import argparse
import select
import sys
import time
from collections.abc import Iterable, Iterator
from decimal import Decimal

from allotment.cli import exits, output, remote
from allotment.client import ApiError, Client
from allotment.client.outages import is_outage
from allotment.client.replies import Event, UsageSpan

POLL_SECONDS = 0.5
_PAGE_EVENTS = 1_000
_SPAN_FORMATS = {"hour": "%Y-%m-%d %H:%M %z", "day": "%Y-%m-%d", "month": "%Y-%m"}
_TITLES, _WIDTHS = ("TIME", "KIND", "ID", "KEY", "DETAIL"), (25, 10, 32, 10, 0)
_COLUMNS = ("time", "kind", "id", "key", "option", "reason", "resource", "change", "cursor")


def usage(args: argparse.Namespace) -> int:
    _check(args, args.since, args.until)
    with remote.connect(args) as client:
        reply = client.usage(args.name, every=args.every, since=args.since, until=args.until)
    spans = reply.usage
    reasons = list(dict.fromkeys(reason for span in spans for reason in span.reasons))
    names = sorted({name for span in spans for name in span.use})

    def numbers(span: UsageSpan) -> list[output.Cell]:
        counts = [span.reasons.get(reason, 0) for reason in reasons]
        return [sum(counts), *counts, span.value, *(span.use.get(name, Decimal(0)) for name in names)]

    if args.json:
        print(output.as_json(reply))
    elif args.csv:
        # With its prefix, no name is taken for a formula, a number, a date or another column.
        output.print_csv(["start", "requests", *reasons, "value", *(f"use.{name}" for name in names)])
        for span in spans:
            output.print_csv([span.start.isoformat(), *numbers(span)])
    elif spans:
        titles = [*map(str.upper, (args.every, "requests", *reasons, "value")), *names]
        starts = _SPAN_FORMATS[args.every]
        output.print_table(titles, [[span.start.strftime(starts), *numbers(span)] for span in spans])
    else:
        print(f"{output.shown(args.name)} has no usage{' in that time' if args.since or args.until else ''}.")
    return exits.OK


def events(args: argparse.Namespace) -> int:
    _check(args, args.after)
    with remote.connect(args) as client:
        printed = 0
        for number, page in enumerate(_pages(client, args)):
            if number == 0 and not page:
                _warn_if_no_journal(client, args.name)
            if number == 0 and args.csv:
                output.print_csv(_COLUMNS)
            for event in page:
                if args.json:
                    print(output.as_json(event))
                elif args.csv:
                    _print_rows(event)
                else:
                    _print_line(event, is_first=not printed)
                printed += 1
            sys.stdout.flush()
    return exits.OK


def _check(args: argparse.Namespace, *texts: str | None) -> None:
    if args.json and args.csv:
        args.usage_error("give --json or --csv, not both")
    remote.check_sendable(texts)


def _pages(client: Client, args: argparse.Namespace) -> Iterator[list[Event]]:
    """Only a follower that has had an answer outlasts a fault: a wrong --url or --after must fail."""
    after, is_following, is_cut_off = args.after, False, False
    while True:
        try:
            page = client.events(args.name, after=after, limit=_PAGE_EVENTS)
        except ApiError as error:
            if is_following and error.code == "fell_behind":
                output.print_warnings(["events were dropped before they were read; going on from the oldest"])
                after = None
            elif is_following and is_outage(error):
                output.print_warnings([] if is_cut_off else [f"{error.detail}; still trying"])
                is_cut_off = True
                _pause()
            else:
                raise
            continue
        yield page.events
        after, is_following, is_cut_off = page.next, args.follow, False
        if len(page.events) < _PAGE_EVENTS and args.follow:
            _pause()
        elif not page.events:
            return


def _pause() -> None:
    """Ends early if the output's reader has gone, which no write would show while no event comes."""
    try:
        watch = select.poll()
        watch.register(sys.stdout.fileno(), 0)  # errors and hang-ups are always reported
    except (AttributeError, OSError):
        time.sleep(POLL_SECONDS)
        return
    for _, state in watch.poll(POLL_SECONDS * 1000):
        if not state & select.POLLNVAL:
            raise BrokenPipeError
        time.sleep(POLL_SECONDS)  # macOS cannot watch a terminal


def _warn_if_no_journal(client: Client, name: str) -> None:
    if not client.status(name).journal_entries:
        advice = f"run `allotment update {name} --journal-entries 100000`"
        output.print_warnings([f"{name} keeps no journal; to start one, {advice}"])


def _print_rows(event: Event) -> None:
    first = (event.time.isoformat(), event.kind, event.id, event.key, event.option, event.reason)
    changes: Iterable[tuple[output.Cell, output.Cell]] = event.change.items() or [(event.resource, None)]
    for change in changes:
        output.print_csv([*first, *change, event.cursor])


def _print_line(event: Event, is_first: bool) -> None:
    details = [event.reason, event.option] if event.kind == "decision" else []
    details += [f"{name} {amount:+,f}" for name, amount in event.change.items()]
    details += [f"{word} {id}" for word in ("replaces", "amends") if (id := getattr(event, word))]
    if event.amount is not None:
        details.append(f"{output.shown(event.amount)} to {event.resource}")
    if event.update is not None:
        details.append(output.as_json(event.update))
    when = event.time.isoformat(" ", "seconds")
    cells = (when, event.kind, event.id, event.key, ", ".join(filter(None, details)))
    for line in [_TITLES, cells] if is_first else [cells]:
        print(output.aligned(map(output.shown, line), _WIDTHS, [True] * len(_TITLES)))
