"""`allotment convert`"""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import msgspec

from allotment.cli import exits, flags, output, specs
from allotment.converting import collector_paused, guessed_spec, shown
from allotment.inputs import files
from allotment.inputs.reading import Reader, Stored

_ENCODER = msgspec.json.Encoder(decimal_format="number")


def run(args: argparse.Namespace) -> int:
    spec_path, paths = specs.spec_and_inputs(args)
    if len(paths) > 1:
        args.usage_error("name one file of requests")
    reader, count = Reader.of(specs.spec_of(args, spec_path), flags.reading_keywords(args)), 0
    with files.on_disk(paths[0]) as path, collector_paused(), ExitStack() as bar:
        stored, is_file = Stored(path), not sys.stdout.isatty() and sys.stdout.seekable()
        if not reader.spec.resources:
            reader.spec = guessed_spec(reader, stored)
        if sys.stderr.isatty():
            reader.progress = bar.enter_context(_progress())
        for chunk in reader.requests(stored):
            if not is_file:  # the bar would be drawn among the requests
                bar.close()
            sys.stdout.write(_as_lines(shown(chunk, reader.spec.timezone, reader.recipe.has_expressions)))
            count += len(chunk)
    output.print_warnings(reader.warnings)
    print(output.counted(count, "request"), file=sys.stderr)
    return exits.OK


def _as_lines(requests: list[object]) -> str:
    lines = _ENCODER.encode_lines(requests)
    if lines.isascii() and b"\x7f" not in lines:
        return lines.decode()
    return "".join(output.as_json(request) + "\n" for request in requests)


@contextmanager
def _progress() -> Iterator[Callable[[float], object]]:
    from rich.console import Console  # slow to load
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Converting", total=1.0)
        yield lambda share: bar.update(task, completed=share)
