"""Random-order black boxes, one to a file, behind `protocol.BlackBox`."""

from functools import cache
from importlib import import_module
from typing import cast

from service.black_boxes.protocol import BlackBox
from service.core.spec import Algorithm


@cache
def black_box(name: Algorithm) -> BlackBox:
    return cast(BlackBox, import_module(f"{__name__}.{name}"))
