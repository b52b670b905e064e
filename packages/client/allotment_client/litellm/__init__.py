"""A budget for LiteLLM's proxy. In its YAML:

    litellm_settings:
      callbacks: [allotment_client.litellm.callback]
    callback_settings:
      allotment: {allocator: llm, use: {usd: dollars}}

Only `hooks` imports LiteLLM.
"""

from functools import cache
from typing import Any


@cache
def __getattr__(name: str) -> Any:
    """Made as the proxy asks for it, by when it has read its settings. A wrong one then stops the proxy."""
    if name != "callback":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .hooks import configured_callback

    return configured_callback()
