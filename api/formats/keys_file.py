"""The file of named keys. It is JSON, so that one which is cut short can never read as a whole one."""

import re
from collections import Counter
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from api.formats.parsing import parse
from api.formats.schemas.fields import Body
from service.core.errors import AllotmentError, Invalid, quoted
from service.core.limits import Limits

Role = Literal["read", "decide", "admin"]

_MOST_BYTES = 4 * 2**20


def _like(pattern: str, advice: str) -> AfterValidator:
    """The error repeats nothing, in case a key was pasted there."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"must be {advice}")
        return text

    return AfterValidator(check)


def _of_some_key(hash: str) -> str:
    """A script that hashes an unset variable would otherwise let in every caller who sends no key."""
    if hash.lower() == hash_of(b""):
        raise ValueError("is the hash of an empty key")
    return hash.lower()


_Name = Annotated[str, _like(r"[A-Za-z0-9._@-]{1,64}", "1 to 64 ASCII letters, digits or any of . _ - @")]
_Allocators = Annotated[
    str, _like(r"[A-Za-z0-9._*-]{1,64}", "one allocator's name, in which * stands for anything")
]
_Hash = Annotated[
    str, _like(r"[0-9A-Fa-f]{64}", "the key's SHA-256 as 64 hex digits"), AfterValidator(_of_some_key)
]


class NamedKey(Body):
    name: _Name
    role: Role
    allocators: list[_Allocators] = Field(min_length=1)
    sha256: _Hash


class KeysFile(Body):
    format: Literal[1] = 1
    keys: list[NamedKey]


def hash_of(key: bytes) -> str:
    """A quick hash is enough, since a key is random and far too long to guess."""
    return sha256(key).hexdigest()


def content_of(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():  # to open a pipe would block
            raise Invalid(f"{path}: is not a file")
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise Invalid(f"{path}: {error.strerror}") from None
    if len(content) > _MOST_BYTES:
        raise Invalid(f"{path}: is past the limit of {_MOST_BYTES} bytes")
    return content


def keys_in(content: bytes, path: Path) -> list[NamedKey]:
    try:
        if not content.strip():
            raise Invalid('is empty; a file without keys holds {"keys": []}')
        keys = parse(KeysFile, content, Limits()).keys
        for field in ("name", "sha256"):
            counts = Counter(getattr(key, field) for key in keys)
            if alike := [key.name for key in keys if counts[getattr(key, field)] > 1]:
                raise Invalid(f"the key {quoted(alike[0])} has the same {field} as another; keep one")
    except AllotmentError as error:
        raise error.at(str(path)) from None
    return keys


def read_keys(path: Path) -> list[NamedKey]:
    return keys_in(content_of(path), path)


def as_content(keys: list[NamedKey]) -> bytes:
    """One key to a line, for a diff to show."""
    lines = ",".join(f"\n  {key.model_dump_json()}" for key in keys)
    return f'{{"format": 1, "keys": [{lines}\n]}}\n'.encode()
