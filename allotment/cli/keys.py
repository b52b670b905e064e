"""`allotment keys`"""

import argparse
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from allotment.cli import exits, output
from api.formats.keys_file import NamedKey, as_content, hash_of, read_keys
from api.formats.parsing import validate
from service.core.errors import Invalid, choices, quoted
from service.core.limits import Limits

# So that people and scanners know a key that has leaked, and none is taken for its hash.
_PREFIX = "allotment_"


def run(args: argparse.Namespace) -> int:
    if not (file := args.file or os.environ.get("ALLOTMENT_KEYS_FILE", "")):
        args.usage_error("give --file, or set ALLOTMENT_KEYS_FILE")
    if (args.action == "list") != (args.key_name is None):
        args.usage_error("list takes no NAME" if args.action == "list" else f"{args.action} needs a NAME")
    if args.action == "add" and not args.role:
        args.usage_error("add needs a --role")
    if args.action != "add" and (args.role or args.allocators):
        args.usage_error("only add takes --role and --allocators")
    {"add": _add, "list": _list, "revoke": _revoke}[args.action](args, Path(file))
    return exits.OK


def _add(args: argparse.Namespace, path: Path) -> None:
    key = _PREFIX + secrets.token_hex(32)
    allocators = [name.strip() for names in args.allocators or ["*"] for name in names.split(",")]
    fields = {"name": args.key_name, "role": args.role, "allocators": allocators}
    made = validate(NamedKey, fields | {"sha256": hash_of(key.encode())}, Limits())
    with _alone_in(path):
        keys = read_keys(path) if path.exists() and path.stat().st_size else []
        if any(each.name == made.name for each in keys):
            raise Invalid(f"{path} has a key named {quoted(made.name)}; revoke it, or choose another name")
        _replace(path, as_content([*keys, made]))
    print(output.as_json(fields | {"key": key}) if args.json else key, flush=True)
    if not args.json:
        print(f"Added {made.name}. Keep the key now: it cannot be shown again.", file=sys.stderr)


def _list(args: argparse.Namespace, path: Path) -> None:
    keys = read_keys(path)
    if args.json:
        print(output.as_json({"keys": [key.model_dump(exclude={"sha256"}) for key in keys]}))
    elif keys:
        rows = [(key.name, key.role, ",".join(key.allocators)) for key in keys]
        output.print_table(("name", "role", "allocators"), rows, text_columns=3)
    else:
        print("There are no keys.")


def _revoke(args: argparse.Namespace, path: Path) -> None:
    name = args.key_name
    with _alone_in(path):
        keys = read_keys(path)
        if name not in (names := [key.name for key in keys]):
            advice = choices(name, names, "keys") if names else "it has none"
            raise Invalid(f"{path} has no key named {quoted(name)}; {advice}")
        _replace(path, as_content([key for key in keys if key.name != name]))
    print(output.as_json({"revoked": name}) if args.json else f"Revoked {name}.")


@contextmanager
def _alone_in(path: Path) -> Iterator[None]:
    """Or one of two commands could undo the other's revocation. The file is replaced, so lock its folder."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    folder = os.open(path.resolve().parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
        os.fsync(folder)
    finally:
        os.close(folder)


def _replace(path: Path, content: bytes) -> None:
    """In one step, and readable by whoever could read it before."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
            for owner in ((-1, path.stat().st_gid), (path.stat().st_uid, -1)):
                with suppress(PermissionError, AttributeError):  # only root may, and Windows has no owners
                    os.chown(draft, *owner)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
