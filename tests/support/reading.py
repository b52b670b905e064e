"""Read bytes or text with the readers, against a small spec."""

import io

import msgspec

from api.formats.readers import Reading, ReadOptions
from service.core.defaults import make_spec
from service.core.limits import Limits
from service.core.request import Request
from service.core.spec import Resource


def reading_of(data, format="csv", resources=("fri", "café"), limits=None, field="samples", **options):
    spec = make_spec(10, dict.fromkeys(resources, Resource()))
    file = io.BytesIO(data.encode() if isinstance(data, str) else data)
    return Reading(file, format, spec, limits or Limits(), ReadOptions(**options), field)


def read_with_warnings(*arguments, **options):
    reading = reading_of(*arguments, **options)
    samples = [sample for chunk in reading for sample in chunk]
    # The quick decoder makes subclasses, which never equal a plain Request.
    return msgspec.convert(msgspec.to_builtins(samples), list[Request]), reading.warnings


def read(*arguments, **options):
    return read_with_warnings(*arguments, **options)[0]
