"""A spec from a file, from flags, or from both."""

import argparse
import math
import shlex
from typing import Any

from allotment.cli import exits, flags, output
from allotment.inputs import files
from allotment.inputs.recipe import flag_of
from api.formats.parsing import parse, validate
from api.formats.readers import ReadOptions, format_of_file
from api.formats.readers.budgets import read_budgets
from api.formats.schemas.specs import SpecBody
from service.core.errors import AllotmentError, Invalid
from service.core.limits import Limits
from service.core.spec import FAMILY_MARK, Spec

_FIELDS = ("horizon", "problem", "mode", "on_exhaustion", "season_days", "timezone", "clock", "seed", "learn")
_LIMITS = ("max", "min", "resets", "rolling", "start", "extra")
_FIELD_OF = {"rolling": "rolling_seconds"}


def stated_spec(args: argparse.Namespace, path: str | None) -> dict[str, Any]:
    spec = files.read_json(path) if path else {}
    if not isinstance(spec, dict) or not isinstance(spec.setdefault("resources", {}), dict):
        raise Invalid("must be a JSON object, as must its `resources`").at(files.label(path or "-"))
    spec |= {field: getattr(args, field) for field in _FIELDS if getattr(args, field) is not None}
    if args.window or args.window_start:
        spec["window"] = _window(args)
    if args.min and not path:
        spec.setdefault("problem", "packing_covering")
    resources = limits_of(args, spec["resources"])
    for name in _dated_families(args):
        resources[name].setdefault("resets", "never")
    return spec


def limits_of(args: argparse.Namespace, resources: dict[str, Any]) -> dict[str, Any]:
    """Adds those of the flags to these."""
    if args.resources:
        warnings: list[str] = []
        options = validate(ReadOptions, {name: vars(args).get(name) for name in flags.READ_OPTIONS}, Limits())
        with files.on_disk(args.resources) as stored, stored.open("rb") as file:
            resources |= read_budgets(file, format_of_file(stored), options, warnings)
        output.print_warnings(warnings)
    for limit in _LIMITS:
        for name, given in (vars(args).get(limit) or {}).items():
            # An update may move the start of what is there already.
            if name not in resources and (
                limit in ("resets", "rolling") or (limit == "start" and "extra" not in args)
            ):
                args.usage_error(
                    exits.printable(f"{flag_of(limit)}: {name!r} has no limit; give it a --max too")
                )
            stated = resources.get(name, {})
            resources[name] = (stated if isinstance(stated, dict) else {"max": stated}) | {
                _FIELD_OF.get(limit, limit): given
            }
    return resources


def spec_and_inputs(args: argparse.Namespace) -> tuple[str | None, list[str]]:
    """The first file is the spec if it looks like one, or if nothing else could give the limits."""
    first, *rest = args.files
    if misplaced := [path for path in rest if files.is_spec(path) and not files.is_spec(first)]:
        in_order = shlex.join([misplaced[0], *(path for path in args.files if path != misplaced[0])])
        raise Invalid(f"{misplaced[0]} is the spec, which comes first: {args.prog} {in_order}")
    has_limits = args.max or args.min or args.resources
    if files.is_spec(first) or (rest and not has_limits and not files.is_table(first)):
        if not rest:
            args.usage_error(exits.printable(f"{first} is a spec; name a file of requests after it"))
        return first, rest
    return None, args.files


def spec_of(args: argparse.Namespace, path: str | None) -> Spec:
    stated = stated_spec(args, path)
    try:
        return parse(SpecBody, output.as_json(stated).encode(), Limits()).to_spec()
    except AllotmentError as error:
        raise (error.at(files.label(path)) if path else error) from None


def as_create_arguments(args: argparse.Namespace, path: str | None) -> list[str]:
    """Those that give the same spec again, but for its mode."""
    arguments = [path] if path else []
    by_resource = {limit: vars(args).get(limit) or {} for limit in _LIMITS}
    by_resource["resets"] = dict.fromkeys(_dated_families(args), "never") | by_resource["resets"]
    for limit, given in by_resource.items():
        for name, each in given.items():
            arguments += [flag_of(limit), f"{name}={each if isinstance(each, str) else format(each, 'f')}"]
    for field in ("resources", "window", "window_start", *_FIELDS):
        if getattr(args, field) is not None and field not in ("mode", "learn", "seed"):
            arguments += [flag_of(field), str(getattr(args, field))]
    return arguments


def _dated_families(args: argparse.Namespace) -> list[str]:
    """Those that need to be told never to reset. With seasons, none does."""
    if vars(args).get("from_date") is None or args.season_days:
        return []
    return [name for name in args.max or () if name.endswith(FAMILY_MARK) and name not in (args.use or ())]


def _window(args: argparse.Namespace) -> dict[str, Any]:
    try:
        seconds = float(args.window or "")
    except ValueError:
        if not args.window:
            args.usage_error("--window-start goes with a --window")
        return {"every": args.window} | ({"start": args.window_start} if args.window_start else {})
    if not (args.window_start and math.isfinite(seconds)):
        args.usage_error("a --window of so many seconds needs a --window-start")
    return {"start": args.window_start, "seconds": seconds}
