"""Rows from records, which JSON holds or a program gives. They are held in memory."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import msgspec

from api.formats.parsing import parse_json
from api.formats.readers.cells import BLOCK_ROWS, Block, Grid, folded
from api.formats.readers.header import listed
from api.formats.readers.json_items import filled_lines
from api.formats.readers.source import Source
from service.core.errors import Invalid, quoted

Column = tuple[str, Sequence[object]]

_MORE_PAGES = re.compile(r"(?i)(?:.*\.)?(?:has_?more|next(?:_?(?:page|cursor|link|url))?(?:_?token)?)")
_PAGE_COUNT = re.compile(r"(?i)(?:.*\.)?(?:total_?pages|page_?count|num_?pages)")


def json_grid(source: Source, is_lines: bool, sought: str, key: str | None, warnings: list[str]) -> Grid:
    """An API's pages have their rows under a key: the one given, or the one whose titles are in `sought`."""
    if not (text := b"".join(source.blocks())) or text.isspace():
        raise Invalid("the file is empty", "no_samples")
    if is_lines:
        numbered = dict(filled_lines(text.splitlines(), 1))
        numbers, records = list(numbered), _parsed_lines(numbered)
    else:
        document = _parsed(text)
        records = document if isinstance(document, list) else [document]
        numbers = list(range(1, len(records) + 1))
    if records and isinstance(records[0], dict) and (key := _key_of_rows(records, sought, key)):
        pages = [dict(_flattened(page)) for page in records if isinstance(page, dict)]
        if _has_more(pages):
            warnings.append("the file says that there are more pages; put each page on a line of one file")
        lists = (rows for page in pages if isinstance(rows := page.get(key), list))
        return records_grid(enumerate(chain.from_iterable(lists), 1))
    return records_grid(zip(numbers, records, strict=True))


def records_grid(numbered: Iterable[tuple[int, object]]) -> Grid:
    """Each key is a column."""
    by_number: dict[int, Any] = dict(numbered)
    records = list(by_number.values())
    if not all(issubclass(kind, Mapping) for kind in set(map(type, records))):
        number = next(number for number, record in by_number.items() if not isinstance(record, Mapping))
        raise Invalid(f"row {number}: must be an object")
    return columns_grid(_columns(records, ""), 0, list(by_number))


def columns_grid(columns: Iterable[Column], header_row: int, numbers: Sequence[int]) -> Grid:
    """A key inside an object is titled `outer.inner`."""
    flat = list(_flat(columns))

    def blocks() -> Iterator[Block]:
        yield Block([header_row], [[title for title, _ in flat]])
        for start in range(0, len(numbers) if flat else 0, BLOCK_ROWS):
            part = slice(start, start + BLOCK_ROWS)
            yield Block(numbers[part], columns=[values[part] for _, values in flat]).filled()

    # Text in a frame is taken as it would be between commas.
    return Grid(blocks, "," if header_row else None, is_text=False)


def _columns(records: Sequence[Mapping[Any, object]], prefix: str) -> Iterator[Column]:
    for key in dict.fromkeys(chain.from_iterable(records)):
        yield f"{prefix}{key}", [record.get(key) for record in records]


def _flat(columns: Iterable[Column]) -> Iterator[Column]:
    for title, values in columns:
        if not any(issubclass(kind, Mapping) for kind in set(map(type, values))):
            yield title, values
            continue
        others = [None if isinstance(value, Mapping) else value for value in values]
        if any(value is not None for value in others):
            yield title, others
        yield from _flat(
            _columns([each if isinstance(each, Mapping) else {} for each in values], title + ".")
        )


def _flattened(record: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    return ((title, value) for title, (value,) in _flat(_columns([record], "")))


def _key_of_rows(records: list[Any], sought: str, stated: str | None) -> str | None:
    lists = {
        key: rows[0]
        for key, rows in _flattened(records[0])
        if isinstance(rows, list) and rows and isinstance(rows[0], dict)
    }
    if stated is not None and lists:
        if stated not in lists:
            raise Invalid(f"no list of rows is under the key {quoted(stated)}; there are {listed(lists)}")
        return stated

    def score(record: Mapping[str, object]) -> int:
        titles = (re.escape(folded(title)) for title, _ in _flattened(record))
        return sum(bool(re.search(rf"(?<!\w){title}(?!\w)", folded(sought))) for title in titles)

    scores = {key: score(record) for key, record in lists.items()}
    best = [key for key in scores if scores[key] == max(scores.values())]
    if not best or "options" in lists or scores[best[0]] < score(records[0]) + (len(records) > 1):
        return None
    if len(best) > 1:
        detail = f"several keys hold rows; set the option `sheet` to {listed(best, ' or ')}"
        raise Invalid(detail, "ambiguous_sheet")
    return best[0]


def _has_more(pages: list[dict[str, object]]) -> bool:
    return any(
        (_MORE_PAGES.fullmatch(key) and value)
        or (_PAGE_COUNT.fullmatch(key) and isinstance(value, int) and value > len(pages))
        for key, value in pages[-1].items()
    )


def _parsed_lines(numbered: dict[int, bytes]) -> list[Any]:
    with suppress(Invalid):
        if len(records := _parsed(b"[%b]" % b",".join(numbered.values()))) == len(numbered):
            return list(records)
    records = []
    for number, line in numbered.items():
        try:
            records.append(parse_json(line))
        except Invalid as error:
            raise error.at(f"row {number}") from None
    return list(records)


def _parsed(text: bytes) -> Any:
    """The quick decoder keeps the last of a repeated key, so the text then has more colons than it kept."""
    with suppress(msgspec.MsgspecError, RecursionError, UnicodeError):
        found = msgspec.json.decode(text)
        if msgspec.json.encode(found).count(b":") == text.count(b":"):
            return found
    return parse_json(text)
