"""What a spec's unstated fields default to, by problem and mode."""

import math
import secrets
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from msgspec.structs import replace

from service.core import calendar
from service.core.admission import check_admission
from service.core.errors import Invalid, quoted
from service.core.request import not_in_strict
from service.core.spec import FAMILY_MARK, Algorithm, Mode, OnExhaustion, Problem, Resource, Spec, Window

EPSILON = 0.05
RESOLVE_BURN_IN = 0.75
# No proxy repeats a check, and checks come by the million.
ADMISSION_RETENTION_SECONDS = 300.0
_CALENDAR = ("resets", "rolling_seconds", "start")
_UNLIMITED = Resource()


def make_spec(horizon: int, resources: dict[str, Resource], **stated: Any) -> Spec:
    """Fill in the fields that are absent or None, and refuse those that contradict each other."""
    stated = {field: value for field, value in stated.items() if value is not None}
    problem: Problem = stated.get("problem", "allocation")
    mode: Mode = stated.get("mode", "independent")
    algorithm = stated.get("algorithm", _algorithm(problem, mode, "opt_estimate" in stated))
    defaults: dict[str, Any] = {
        "problem": problem,
        "mode": mode,
        "algorithm": algorithm,
        "on_exhaustion": _on_exhaustion(problem, mode),
        "epsilon": EPSILON,
        "delta": stated.get("epsilon", EPSILON) / 5,  # the theorems need delta below epsilon
        "burn_in": RESOLVE_BURN_IN if algorithm == "resolve" and mode != "strict" else 0.0,
        "opt_estimate": None,
        "beta": 1.0 if "opt_estimate" in stated else None,
        "seed": secrets.randbits(53),  # survives a JSON parser that has only doubles
        "window": None,
        "retention_seconds": _retention_seconds(stated),
        "learn": False,
    }
    spec = with_resources(Spec(horizon=horizon, resources={}, **(defaults | stated)), resources)
    check_consistent(spec)
    return spec


def with_family_resets(stated: Mapping[str, Mapping[str, Any]]) -> dict[str, Mapping[str, Any]]:
    """Resources' stated fields. A member that is declared beside its family resets as that does."""
    families = {name[:-1]: fields for name, fields in stated.items() if name.endswith(FAMILY_MARK)}

    def inherited(name: str) -> Mapping[str, Any]:
        end = len(name) if families and not name.endswith(FAMILY_MARK) else 0
        while (end := name.rfind(":", 0, end)) >= 0:
            if (family := families.get(name[: end + 1])) is not None:
                return {"resets": "period"} | {field: family[field] for field in _CALENDAR if field in family}
        return {}

    return {
        name: fields if "resets" in fields or "rolling_seconds" in fields else {**inherited(name), **fields}
        for name, fields in stated.items()
    }


def resource_from(name: str, fields: Mapping[str, Any], zone: str, base: Resource = _UNLIMITED) -> Resource:
    """With these stated fields set. A `start` comes as text."""
    place, fields = f"resources[{quoted(name)}]", dict(fields)
    if fields.get("rolling_seconds"):
        if fields.get("resets", "never") not in ("never", "period"):
            raise _clash(f"{place}.rolling_seconds: takes the place of `resets`; state only one of them")
        fields["resets"] = "never"
    if isinstance(start := fields.get("start"), str):
        fields["start"] = start_from(start, zone, f"{place}.start")
    resource = replace(base, **fields)
    if resource.start and resource.resets not in calendar.USUAL_SECONDS:
        advice = "state `resets`, such as 'month', or give the window a start"
        raise _clash(f"{place}.start: only a calendar counts from a start; {advice}")
    return resource


def start_from(text: str, zone: str, place: str) -> datetime:
    try:
        if (seconds := calendar.seconds_of(text, zone)) >= -calendar.DAY_SECONDS:
            return calendar.as_datetime(seconds, zone)
    except (ValueError, OverflowError):
        pass
    advice = "write it as 2030-01-31 or 2030-01-31T09:00, from 1970 on"
    raise Invalid(f"{place}: {quoted(text)} is not a day or a time; {advice}")


def with_resources(spec: Spec, resources: dict[str, Resource]) -> Spec:
    """`resources` starts with the spec's own. A member that is declared now keeps what it has used."""
    kin = list(spec.kin)
    resources = dict(resources)
    for name in list(resources)[len(spec.resources) :]:
        family = spec.family_of(name.removesuffix("*"))
        if name.endswith(FAMILY_MARK) and family is not None:
            detail = (
                f"its members already belong to the family {quoted(spec.names[family])}; choose another name"
            )
            raise _clash(f"resources[{quoted(name)}]: {detail}")
        if spec.season_days and resources[name].resets == "period":
            resources[name] = replace(resources[name], resets="never")  # there are no periods
        if name.endswith(FAMILY_MARK) or (
            family is not None and resources[spec.names[family]].calendar == resources[name].calendar
        ):
            kin.append(name)
    return spec.changed(resources=resources, kin=tuple(kin))


def check_consistent(spec: Spec) -> None:
    _check_budgets_in_time(spec)
    if spec.admission:
        check_admission(spec.admission, spec)
    if spec.on_exhaustion == "exceed" and spec.problem != "packing_covering":
        raise _clash("on_exhaustion: 'exceed' is for packing_covering only; use stop, skip or next_best")
    if spec.mode == "paced" and spec.algorithm != "resolve":
        detail = f"algorithm: paced mode builds on 'resolve'; {spec.algorithm!r} needs strict or independent"
        raise Invalid(detail, "unsuitable_algorithm")
    for name, resource in spec.resources.items():
        if resource.min and spec.problem != "packing_covering":
            raise _clash(f"resources[{quoted(name)}].min: a minimum needs problem 'packing_covering'")
        if resource.min is not None and resource.max is not None and resource.min > resource.max:
            raise _clash(f"resources[{quoted(name)}]: min {resource.min:f} is above max {resource.max:f}")


def _check_budgets_in_time(spec: Spec) -> None:
    if spec.season_days and spec.mode == "strict":
        raise not_in_strict("season_days", "seasons")
    if spec.season_days and spec.problem == "load_balancing":
        raise _clash("season_days: a makespan is that of one period; leave it out, or use another problem")
    if spec.season_days and spec.window:
        raise _clash("window: with season_days there are no periods; give each resource its own `resets`")
    for index in sorted(spec.named):
        place, is_family = f"resources[{quoted(spec.names[index])}]", index in spec.families.values()
        if spec.mode == "strict":
            field = "rolling_seconds" if spec.calendars[index].rolling_seconds else "resets"
            raise not_in_strict(place, "families") if is_family else not_in_strict(f"{place}.{field}", field)
        if is_family and spec.problem == "load_balancing":
            raise _clash(f"{place}: load_balancing has no families; declare each machine by name")
        if is_family and spec.lower[index]:
            raise _clash(
                f"{place}.min: a family has no minimum; declare the members that are owed one by name"
            )


def _clash(detail: str) -> Invalid:
    return Invalid(detail, "inconsistent_spec")


def _retention_seconds(stated: Mapping[str, Any]) -> float | None:
    if "admission" not in stated or "season_days" in stated:
        return None
    window: Window | None = stated.get("window")
    return min(ADMISSION_RETENTION_SECONDS, window.usual_seconds if window else math.inf)


def _algorithm(problem: Problem, mode: Mode, has_estimate: bool) -> Algorithm:
    if mode != "strict":
        return "resolve"
    if problem != "allocation":
        return "experts"
    return "exponential_pricing" if has_estimate else "krtv"


def _on_exhaustion(problem: Problem, mode: Mode) -> OnExhaustion:
    if mode != "strict":
        return "next_best"
    return "exceed" if problem == "packing_covering" else "stop"
