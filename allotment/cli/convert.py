"""`allotment convert`"""

import argparse
import sys

from allotment.cli import exits, flags, output, specs
from allotment.converting import guessed_spec, plain
from allotment.inputs import files
from allotment.inputs.reading import Reader, Stored


def run(args: argparse.Namespace) -> int:
    spec_path, paths = specs.spec_and_inputs(args)
    if len(paths) > 1:
        args.usage_error("name one file of requests")
    reader, count = Reader.of(specs.spec_of(args, spec_path), flags.reading_keywords(args)), 0
    with files.on_disk(paths[0]) as path:
        stored = Stored(path)
        if not reader.spec.resources:
            reader.spec = guessed_spec(reader, stored)
        for chunk in reader.requests(stored):
            print(*(output.as_json(plain(request, reader.spec.timezone)) for request in chunk), sep="\n")
            count += len(chunk)
    output.print_warnings(reader.warnings)
    print(output.counted(count, "request"), file=sys.stderr)
    return exits.OK
