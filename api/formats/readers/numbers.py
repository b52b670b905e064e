"""Numbers as spreadsheets show them: grouped digits, either decimal mark, currency signs and brackets."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from operator import attrgetter

import msgspec
import numpy as np

from api.formats.readers.cells import StoredNumber
from api.formats.readers.units import scaled, split_unit
from service.core.arrays import Floats
from service.core.errors import Invalid, quoted

_CURRENCY_WORDS = (
    "USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RON|TRY|RUB|INR|BRL|MXN|ZAR|SGD|HKD|"
    r"KRW|AED|SAR|ILS|THB|IDR|MYR|PHP|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|Rp|lei"
)
_CURRENCY_SIGNS = "".join(sign for sign in map(chr, range(0x2100)) if unicodedata.category(sign) == "Sc")
CURRENCY = re.compile(rf"(?:US|CA|AU|NZ|HK|MX|[ACRS])?[{re.escape(_CURRENCY_SIGNS)}]|{_CURRENCY_WORDS}")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2014\u2019", "---'")
_PLAIN_POINT = re.compile(r"-?[0-9]+\.[0-9]+")
_SIGNED = re.compile(r"(?P<before>[-+(]?) *(?P<digits>[0-9.,](?:[0-9.,' ]|[eE][-+]?)*?) *(?P<after>[-)]?)")
_LONGEST_NUMBER = 400


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    # Groups of three, or the Indian 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}([{group}' ])\d{{3}}(?:\1\d{{3}})*|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {"point": _grammar(".", ","), "comma": _grammar(",", ".")}
_TO_PYTHON = {"point": str.maketrans("", "", ",' "), "comma": str.maketrans(",", ".", ".' ")}
_AS_FLOATS = msgspec.json.Decoder(list[float]).decode
_AS_ONES = bytes.maketrans(b"0123456789", b"1111111111")
_BARE_DIGITS = {
    mark: (bytes.maketrans(b",", b"."), bytes(set(range(256)) - set(b"0123456789\n" + sign)))
    for mark, sign in (("point", b"."), ("comma", b","))
}


@dataclass(frozen=True)
class Spelling:
    by_mark: dict[str, float]  # the number, under each decimal mark that makes sense of it
    currency: str = ""
    percent: bool = False


def spelling(text: str) -> Spelling:
    if len(text) > _LONGEST_NUMBER:
        return Spelling({})
    # NFKC turns every kind of space into a plain one, but would also turn a footnote's mark into a digit.
    if not text.isascii() and not any(unicodedata.category(letter) == "No" for letter in text):
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    currency = ""
    if sign := CURRENCY.search(text):
        currency, before, after = sign[0], text[: sign.start()], text[sign.end() :]
        if before.strip(" -+(") and after.strip(" -)"):
            return Spelling({})
        text = (before + after).strip()
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if text == "-":  # how accounting formats show zero
        text = "0"
    match = _SIGNED.fullmatch(text)
    if not match or (signs := match["before"] + "|" + match["after"]) not in ("|", "+|", "-|", "|-", "(|)"):
        return Spelling({})
    if signs == "|-" and match["digits"][-1] in ".,":  # 12,- is a round price, not a negative one
        signs = "|"
    divisor = (1 if signs in ("|", "+|") else -1) * (100 if percent else 1)
    by_mark = {
        mark: float(match["digits"].translate(_TO_PYTHON[mark])) / divisor
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(match["digits"])
    }
    return Spelling(by_mark, currency, percent)


def _floats(cells: Sequence[str]) -> Floats:
    """Of plain numbers. Where they are also valid JSON, that is twice as quick."""
    try:
        numbers = np.array(_AS_FLOATS(f"[{','.join(cells)}]" if all(cells) else ""), float)
    except msgspec.MsgspecError:
        numbers = np.fromiter((float(cell or "nan") for cell in cells), float, len(cells))
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _sign_and_least(shape: bytes, mark: str) -> tuple[float, float]:
    """The sign is 0 if the digits alone do not give the number. Grouped digits never start with a zero."""
    number, bare = spelling(shape.decode()).by_mark.get(mark), shape.translate(*_BARE_DIGITS[mark])
    if not number or bare.count(b".") > 1 or abs(number) != float(bare or 0):
        return 0.0, 0.0
    whole = bare.partition(b".")[0]
    return math.copysign(1, number), 0.0 if whole in shape else 10.0 ** (len(whole) - 1)


class Numbers:
    """Reads a table's numeric cells, and holds each column to one decimal mark and one currency.

    `cells` gives every such cell with its column, and is called only if one is ambiguous.
    """

    def __init__(
        self,
        stated_mark: str | None,
        comma_delimited: bool,
        cells: Callable[[], Iterable[tuple[int, str]]],
        note: Callable[[str], None],
    ) -> None:
        self._stated_mark, self._comma_delimited = stated_mark, comma_delimited
        self._cells, self._note = cells, note
        self._marks: dict[int, str] = {}
        self._currencies: dict[int, str] = {}
        self._with_units: set[tuple[int, bool]] = set()

    def amount(self, text: str, column: int, percent_allowed: bool = False) -> float:
        """A number that may have a unit, as 2Gi has."""
        if not (text[-1].isalpha() and (parts := split_unit(text))):
            return self.read(text, column, percent_allowed)
        number = scaled(self.read(parts[0], column), parts[1])
        is_in_doubt = parts[1] > 1 and "i" not in text
        if (column, is_in_doubt) not in self._with_units:
            self._with_units.add((column, is_in_doubt))
            doubt = "; for powers of 1,024, as Slurm means them, write Gi for G, such as by COLUMN || 'i'"
            self._note(f"amounts such as {quoted(text)} were read as {number:,.15g}{doubt * is_in_doubt}")
        return number

    def read_alike(self, cells: Sequence[str], column: int) -> Floats:
        """A whole column at once. NaN stands for an empty cell, and for one that must be read by itself.

        Of the cells that differ only in their digits, one is read by the rules, and the rest follow it.
        """
        numbers = np.full(len(cells), np.nan)
        if StoredNumber in set(map(type, cells)):
            filled = list(filter(None, cells))
            are_bare = set(map(type, filled)) == {StoredNumber} and not any(
                map(attrgetter("currency"), filled)
            )
            return _floats(cells) if are_bare else numbers
        text = "\n".join(cells).encode(errors="replace")
        with suppress(Invalid, ValueError):
            if not text.translate(None, b"0123456789.\n"):
                # Nearly all columns are so plain, and then the first decimal point speaks for all.
                self.read(next((cell for cell in cells if "." in cell), "0") if b"." in text else "0", column)
                if self._marks.get(column) != "comma":
                    return _floats(cells)
        if len(shapes := text.translate(_AS_ONES).split(b"\n")) != len(cells):
            return numbers
        codes = {shape: code for code, shape in enumerate(dict.fromkeys(shapes))}
        code_of = np.fromiter(map(codes.__getitem__, shapes), np.intp, len(cells))
        readable = []
        for shape, first in zip(codes, np.unique(code_of, return_index=True)[1].tolist(), strict=True):
            with suppress(Invalid):
                self.read(cells[first], column)
                readable.append(shape)
        mark, signs, least = self._marks.get(column, "point"), np.zeros(len(codes)), np.zeros(len(codes))
        for shape in readable:
            signs[codes[shape]], least[codes[shape]] = _sign_and_least(shape, mark)
        are_alike = signs[code_of] != 0
        digits = compress(text.translate(*_BARE_DIGITS[mark]).split(b"\n"), are_alike.tolist())
        numbers[are_alike] = np.fromiter(map(float, digits), float)
        return np.where((numbers >= least[code_of]) & np.isfinite(numbers), numbers * signs[code_of], np.nan)

    def read(self, text: str, column: int, percent_allowed: bool = False) -> float:
        plain = text.isdecimal()
        if type(text) is StoredNumber:
            plain = True
            self._check_currency(text, text.currency, column)
        if plain or (self._marks.get(column) == "point" and _PLAIN_POINT.fullmatch(text)):
            number = float(text)
        else:
            number = self._read_spelled(text, column, percent_allowed)
        if not math.isfinite(number):
            raise Invalid("must be a finite number")
        return number

    def _check_currency(self, text: str, currency: str, column: int) -> None:
        if currency and currency != (earlier := self._currencies.setdefault(column, currency)):
            raise Invalid(
                f"{quoted(text)} is in {currency}, not in {earlier} as earlier rows are; use one currency"
            )

    def _read_spelled(self, text: str, column: int, percent_allowed: bool) -> float:
        spelled = spelling(text)
        if not (by_mark := spelled.by_mark):
            raise Invalid(f"{quoted(text)} is not a number")
        if spelled.percent and not percent_allowed:
            raise Invalid(f"{quoted(text)} is a percentage; write a plain number, in the allocator's unit")
        self._check_currency(text, spelled.currency, column)
        if by_mark.get("point") == by_mark.get("comma"):
            return by_mark["point"]
        mark = self._marks.get(column) or self._stated_mark
        if not (mark := mark or (next(iter(by_mark)) if len(by_mark) == 1 else self._settled(text, column))):
            return self._unsettled(text, by_mark)
        self._marks[column] = mark
        if mark not in by_mark:
            whose = "the option `decimal` says" if self._stated_mark else "other rows have"
            raise Invalid(f"{quoted(text)} does not have a decimal {mark}, as {whose}; write all alike")
        return by_mark[mark]

    def _settled(self, text: str, column: int) -> str | None:
        if column in self._evidence:
            return self._evidence[column]
        if len(marks := set(self._evidence.values())) != 1:
            return None
        mark = marks.pop()
        self._note(f"numbers such as {quoted(text)} were read with a decimal {mark}, as other columns have")
        return mark

    def _unsettled(self, text: str, by_mark: dict[str, float]) -> float:
        if self._comma_delimited and _PLAIN_POINT.fullmatch(text):
            self._note("numbers such as 1.234 were read with a decimal point, as is usual between commas")
            return by_mark["point"]
        detail = (
            f"{quoted(text)} could be {by_mark['point']:g} or {by_mark['comma']:g}, and the rest of the "
            "column does not settle it; set the option `decimal` to point or comma"
        )
        raise Invalid(detail, "ambiguous_number")

    @cached_property
    def _evidence(self) -> dict[int, str]:
        """The mark of each column's first cell that can be read in one way only."""
        marks: dict[int, str] = {}
        for column, text in self._cells():
            if column in marks or text.isdecimal() or type(text) is StoredNumber:
                continue
            if len(by_mark := spelling(text).by_mark) == 1:
                marks[column] = next(iter(by_mark))
        return marks
