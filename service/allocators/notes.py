"""What the journal is told of a call that is no decision."""

from typing import Any

import msgspec

from service.core.caller import KEY_NAME
from storage import layout

_encode = msgspec.json.Encoder(decimal_format="number").encode


def present_caller() -> bytes:
    return layout.pack_callers([(KEY_NAME.get(), 1)])


def note(**fields: Any) -> layout.Note:
    """With no fields, it makes no event."""
    return layout.Note(present_caller(), _encode(fields) if fields else b"")
