"""What a file cannot always say for itself: its format, and the choices that settle an ambiguous form."""

import codecs
from email.message import Message
from functools import cache
from typing import Literal
from zoneinfo import available_timezones

from pydantic import BaseModel, ConfigDict, Field, field_validator

from service.core.errors import quoted

Format = Literal["json", "ndjson", "csv", "xlsx"]

MEDIA_TYPES: dict[str, Format] = {
    "application/json": "json",
    "application/x-ndjson": "ndjson",
    "application/ndjson": "ndjson",
    "application/jsonl": "ndjson",
    "application/x-jsonlines": "ndjson",
    "text/csv": "csv",
    "application/csv": "csv",
    "text/tab-separated-values": "csv",
}
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|"}
# Python lists these as text encodings, but no file is saved in them.
_NOT_FOR_FILES = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "utf-7"}
_listed_zones = cache(available_timezones)


class ReadOptions(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    encoding: str | None = Field(
        default=None,
        max_length=40,
        description="The text encoding, such as cp1250. A byte-order mark overrides it. Default: detected.",
    )
    delimiter: Literal["comma", "semicolon", "tab", "pipe"] | None = Field(
        default=None, description="What separates the cells of a CSV file. Default: detected from the header."
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None,
        description="The decimal mark, which settles 1,234. Default: settled by the rest of the column.",
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None,
        description="Settles dates such as 03/04/2026. Default: settled by the rest of the column.",
    )
    file_timezone: str | None = Field(
        default=None,
        max_length=64,
        description="The zone of the file's times that state none, such as UTC. Default: the allocator's.",
    )
    time_unit: Literal["seconds", "milliseconds", "microseconds", "nanoseconds", "excel"] | None = Field(
        default=None, description="The unit of times that are numbers. Default: settled by their size."
    )
    sheet: str | None = Field(
        default=None,
        max_length=255,
        description="The sheet of a workbook. Default: the only one with a table.",
    )
    ignore: str | None = Field(
        default=None, max_length=4_000, description="Columns to leave out on purpose, separated by commas."
    )

    @field_validator("file_timezone")
    @classmethod
    def _is_a_zone(cls, zone: str | None) -> str | None:
        if zone is not None and not is_zone(zone):
            raise ValueError(f"{quoted(zone)} is not a time zone; write one such as UTC or Europe/Berlin")
        return zone

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str | None) -> str | None:
        if encoding is None:
            return None
        try:
            "a".encode(encoding)
            if (name := codecs.lookup(encoding).name) not in _NOT_FOR_FILES:
                return name
        except (LookupError, ValueError):
            pass
        raise ValueError(f"{quoted(encoding)} is not a text encoding; try utf-8, utf-16 or cp1252")


def is_zone(name: str) -> bool:
    """Only a listed name, since zoneinfo would open any other as a file."""
    return name == "UTC" or (name != "localtime" and name in _listed_zones())


def format_of_media_type(content_type: str) -> Format | None:
    return MEDIA_TYPES.get(content_type.partition(";")[0].strip().lower())


def charset_of_media_type(content_type: str) -> str | None:
    """The `charset` parameter, which stands in for `ReadOptions.encoding` where that is not given."""
    message = Message()
    message["content-type"] = content_type
    return message.get_content_charset() or None
