"""The commands that would serve what a backtest found best."""

import os
import shlex
from collections.abc import Sequence
from decimal import Decimal

from allotment.inputs.reading import Input, Reader
from allotment.inputs.recipe import flag_of
from service.backtest.modes import LEARNERS
from service.core.spec import Spec

NAME = "mine"
# With more limits than this, the spec belongs in a file.
_MOST_LIMITS = 12
# These describe what became of past requests, which a live one cannot know.
_OF_THE_PAST = ("cancelled", "final", "final_value", "seconds", "where", "split")


def serving_commands(
    mode: str, stated: Sequence[str], spec: Spec, reader: Reader, samples: Input
) -> list[str]:
    """`stated` is what gave the spec, as arguments of `create`. `spec` may have gained from the backtest."""
    create = list(stated) or _as_flags(reader.spec)
    if spec.horizon != reader.spec.horizon:
        create += ["--horizon", str(spec.horizon)]
    if spec.window != reader.spec.window:
        create += _window_flags(spec)
    learns = mode in LEARNERS or (spec.learn and mode == spec.mode != "paced")
    create += ["--mode", "paced" if mode in LEARNERS else mode]
    create += ["--learn"] if learns else ["--no-learn"] if spec.learn else []
    file = os.fspath(samples) if isinstance(samples, str | os.PathLike) else "SAMPLES"
    steps = [
        ["create", NAME, *create],
        ["train", NAME, file, *_reading_flags(reader, ["split"])],
        ["decide", NAME, "NEW_REQUESTS", *_reading_flags(reader, _OF_THE_PAST)],
    ]
    return ["allotment serve &", *(" ".join(map(_for_a_shell, ["allotment", *step])) for step in steps)]


def _for_a_shell(word: str) -> str:
    """SQL is full of single quotes, which read better inside double ones."""
    if "'" not in word or any(letter in word for letter in "$`!\\"):
        return shlex.quote(word)
    return '"' + word.replace('"', '\\"') + '"'


def _reading_flags(reader: Reader, left_out: Sequence[str]) -> list[str]:
    flags = []
    for keyword, given in (vars(reader.recipe) | reader.options.model_dump()).items():
        if given is not None and keyword not in left_out:
            for each in (
                [f"{name}={of}" for name, of in given.items()] if hasattr(given, "items") else [str(given)]
            ):
                flags += [f"{flag_of(keyword)}={each}"] if each.startswith("-") else [flag_of(keyword), each]
    return flags


def _as_flags(spec: Spec) -> list[str]:
    if len(spec.resources) > _MOST_LIMITS or not all(
        own.max is not None or own.min for own in spec.resources.values()
    ):
        return ["SPEC.json"]
    flags = []
    for name, own in spec.resources.items():
        resets = None if own.resets == "period" or own.rolling_seconds else own.resets
        limits = {
            "--max": own.max,
            "--min": own.min,
            "--resets": resets,
            "--rolling": own.rolling_seconds and f"{own.rolling_seconds:.15g}",
            "--start": own.start and own.start.isoformat(),
        }
        for flag, given in limits.items():
            flags += (
                []
                if given is None
                else [flag, f"{name}={given:f}" if isinstance(given, Decimal) else f"{name}={given}"]
            )
    usual = {"horizon": 0, "problem": "allocation", "timezone": "UTC", "season_days": None, "clock": "server"}
    for field, default in usual.items():
        flags += [] if getattr(spec, field) == default else [flag_of(field), str(getattr(spec, field))]
    return flags + _window_flags(spec)


def _window_flags(spec: Spec) -> list[str]:
    if not spec.window:
        return []
    start = ["--window-start", spec.window.start.isoformat()] if spec.window.start else []
    return ["--window", spec.window.every or f"{spec.window.seconds:.15g}", *start]
