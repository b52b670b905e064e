"""The `allotment` command. `usage.py` declares each subcommand, and names the function that runs it."""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from allotment.cli import exits
from allotment.cli.usage import COMMANDS


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    _prefer_our_own_packages()
    if "numpy" not in sys.modules:
        # The arrays are small, and BLAS threads would only fight each other. NumPy reads this as it loads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    if not argv or argv[0] not in COMMANDS:
        return _without_a_command(argv)
    command = COMMANDS[argv[0]]
    parser = argparse.ArgumentParser(
        f"allotment {argv[0]}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    command.add_arguments(parser)
    parser.set_defaults(usage_error=parser.error, prog=parser.prog)
    args = parser.parse_intermixed_args(argv[1:])  # so that a flag may stand between a name and a file
    module, _, function = command.runner.partition(".")
    try:
        code: int = getattr(_loaded(f"allotment.cli.{module}"), function)(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return exits.INTERRUPTED
    except BrokenPipeError:
        # Otherwise Python complains as it flushes on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return exits.PIPE_CLOSED
    except Exception as error:
        return exits.reported(error, vars(args).get("name"))
    return code


def _loaded(module: str) -> ModuleType:
    """Searching the modules for garbage, from their loading until Python ends, slows every short command."""
    if module in sys.modules:
        return sys.modules[module]
    atexit.register(gc.freeze)
    gc.disable()
    try:
        return import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def _without_a_command(argv: Sequence[str]) -> int:
    listed = "".join(f"  {name:13}{command.summary}\n" for name, command in COMMANDS.items())
    parser = argparse.ArgumentParser(
        "allotment",
        description=f"Online allocation decisions, trained on a few samples.\n\ncommands:\n{listed}",
        epilog=f"Each command has a --help of its own.\n\n{exits.HELP}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    parser.add_argument("command", metavar="COMMAND", nargs="?", help="one of the above")
    args = parser.parse_args(argv[:1] or ["--help"])
    if not args.version:
        near = get_close_matches(args.command or "", COMMANDS, 1)
        advice = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(COMMANDS)}"
        parser.error(f"there is no command {args.command!r}; {advice}")
    from importlib.metadata import version

    print(f"allotment {version('allotment')}")
    return exits.OK


def _prefer_our_own_packages() -> None:
    """`python -m` searches the current folder first, and many projects have an `api` of their own."""
    home = Path(__file__).resolve().parents[2]
    for name in ("api", "service", "storage"):
        found = find_spec(name)
        if not (found and found.origin and Path(found.origin).resolve().parent == home / name):
            sys.path.insert(0, str(home))
            return
