"""One request or sample as the user sent it, and the checks that need the allocator's spec."""

import time
from collections.abc import Callable, Collection, Iterable, Sequence
from difflib import get_close_matches
from operator import attrgetter

import msgspec
from msgspec import UNSET, UnsetType

from service.core import calendar
from service.core.amounts import Amount
from service.core.errors import AllotmentError, Invalid, TooLarge, quoted
from service.core.limits import MOST_NAMED_USES
from service.core.spec import Spec

# A clock that requests set may run this far ahead of the real one.
MOST_YEARS_AHEAD = 30
_EXPECTED, _OUTCOME, _TIME = map(attrgetter, ("expected", "outcome", "time"))


class Outcome(msgspec.Struct, gc=False, omit_defaults=True):
    """An option holds its use for some seconds, and then comes to this. None stands for the option's own."""

    value: float | None = None
    use: dict[str, Amount] | None = None
    seconds: float | None = None


class Option(msgspec.Struct, gc=False):
    id: str
    value: float = 0.0
    use: dict[str, Amount] = {}
    expected: Outcome | UnsetType = UNSET
    outcome: Outcome | UnsetType = UNSET


class Request(msgspec.Struct, gc=False, omit_defaults=True):
    options: list[Option]
    id: str | None = None
    t: int | None = None
    progress: float | None = None
    period: int | None = None
    time: float | str | None = None  # text as sent, until it is checked and becomes seconds since the epoch
    hold_seconds: float | None = None
    replaces: str | None = None
    force: bool = False
    amends: str | None = None


class Release(msgspec.Struct, gc=False):
    id: str
    period: int | None = None


class Settlement(Release, gc=False):
    """What is absent stays as the decision had it."""

    value: float | None = None
    use: dict[str, Amount] | None = None
    force: bool = False  # even if its hold has expired


def earlier_of(request: Request) -> str | None:
    """The id of the decision that it replaces or amends."""
    return request.amends if request.replaces is None else request.replaces


def stated_progress(request: Request, horizon: int) -> float | None:
    if request.progress is None and request.t is not None and horizon:
        return request.t / horizon
    return request.progress


def are_plain(requests: Iterable[Request]) -> bool:
    """Whether they are only to be ranked and charged: none is timed, held, forced or a replacement."""
    for request in requests:
        if request.time is not None or request.hold_seconds or request.force:
            return False
        if request.replaces is not None or request.amends is not None:
            return False
    return True


def first_alike(requests: Sequence[Request]) -> int:
    """How many of the first can share a commit. A replacement goes alone, forced ones with their like."""
    if earlier_of(requests[0]) is not None:
        return 1
    is_forced = requests[0].force
    for count, request in enumerate(requests):
        if request.replaces is not None or request.amends is not None or request.force is not is_forced:
            return count
    return len(requests)


def check_requests(
    requests: Sequence[Request], spec: Spec, place: Callable[[int], str] | None, *, are_live: bool = True
) -> None:
    """Refuse what does not suit the spec, and turn times into seconds. `place` names a request."""
    options = [option for request in requests for option in request.options]
    finals = [*filter(None, map(_EXPECTED, options)), *filter(None, map(_OUTCOME, options))]
    used: set[str] = set().union(*[option.use for option in options], *[final.use or () for final in finals])
    is_suspect = not all(map(spec.allows, used)) or repeats_an_option_id(requests)
    is_suspect |= spec.mode == "strict" and has_expected(options)
    bounds = (
        _clock_bounds()
        if are_live and spec.clock == "requests"
        else (calendar.EARLIEST_TIME, calendar.LATEST_TIME)
    )
    for index, request in enumerate(requests):
        try:
            if is_suspect:
                _check_options(request, spec)
            if are_live and len(used) > MOST_NAMED_USES:
                check_named_count(
                    {name for option in request.options for name in option.use}, spec, "options"
                )
            if request.amends is not None and request.replaces is not None:
                raise Invalid("amends: takes the place of `replaces`; state only one of them")
            # Samples may count time in any unit, unless a calendar must place them.
            if request.time is not None and (are_live or spec.follows_a_calendar):
                request.time = _seconds(request.time, spec, bounds, "time: ")
        except AllotmentError as error:
            raise (error.at(place(index)) if place else error) from None


def clock_time(stated: float | str, spec: Spec) -> float:
    return _seconds(stated, spec, _clock_bounds(), "")


def repeats_an_option_id(requests: Sequence[Request]) -> bool:
    """Requests often all offer the same ids, and comparing is quicker than hashing."""
    ids = [option.id for request in requests for option in request.options]
    most = max([len(request.options) for request in requests], default=0)
    if ids == ids[:most] * len(requests):
        return len(set(ids[:most])) < most
    return any(len({option.id for option in each.options}) < len(each.options) for each in requests)


def has_expected(options: Iterable[Option]) -> bool:
    # It is seldom so, and then a list is quicker than `any` over a generator.
    return bool([option for option in options if option.expected is not UNSET])


def has_times(requests: Sequence[Request]) -> bool:
    return list(map(_TIME, requests)).count(None) < len(requests)


def check_use(use: Iterable[str], spec: Spec, place: str) -> None:
    for name in use:
        if not spec.allows(name):
            raise unknown_resource(name, spec).at(place)


def check_named_count(names: Collection[str], spec: Spec, place: str) -> None:
    if len(names) > MOST_NAMED_USES:
        named = sum(name not in spec.index or spec.index[name] in spec.named for name in names)
        if named > MOST_NAMED_USES:
            detail = f"names {named:,} members or resources with `resets`; the limit is {MOST_NAMED_USES:,}"
            raise TooLarge(f"{place}: {detail}, so split it into several calls")


def unknown_resource(name: str, spec: Spec) -> Invalid:
    if name in spec.index:
        advice = f"it is a family, so use one of its members, such as {quoted(name[:-1] + 'a')}"
    elif near := get_close_matches(name, spec.names[:1000], n=1):
        advice = f"did you mean {quoted(near[0])}?"
    else:
        advice = "add it to the allocator's resources"
    return Invalid(f"unknown resource {quoted(name)}; {advice}", "unknown_resource")


def _clock_bounds() -> tuple[float, float]:
    return 0.0, time.time() + MOST_YEARS_AHEAD * calendar.USUAL_SECONDS["year"]


def _seconds(stated: float | str, spec: Spec, bounds: tuple[float, float], field: str) -> float:
    try:
        seconds = calendar.seconds_of(stated, spec.timezone) if isinstance(stated, str) else stated
    except (ValueError, OverflowError):
        advice = "write it as 2030-01-31T14:05:00Z, or as seconds since 1970"
        raise Invalid(f"{field}{quoted(str(stated))} is not a time; {advice}") from None
    if not bounds[0] <= seconds <= bounds[1]:
        first, last = (calendar.as_datetime(bound, "UTC").year for bound in bounds)
        advice = "a number counts seconds since 1970, not milliseconds"
        raise Invalid(f"{field}must lie between the years {first} and {last}; {advice}", "absurd_time")
    return seconds


def _check_options(request: Request, spec: Spec) -> None:
    seen: set[str] = set()
    for index, option in enumerate(request.options):
        if option.id in seen:
            detail = f"options[{index}].id: duplicate option id {quoted(option.id)}; give each option its own"
            raise Invalid(detail, "duplicate_option")
        seen.add(option.id)
        check_use(option.use, spec, f"options[{index}].use")
        if option.expected and spec.mode == "strict":
            raise not_in_strict(f"options[{index}].expected", "pricing by outcomes")
        for field, final in (("expected", option.expected), ("outcome", option.outcome)):
            if final and final.use:
                check_use(final.use, spec, f"options[{index}].{field}.use")


def not_in_strict(place: str, what: str) -> Invalid:
    detail = f"{place}: mode 'strict' is the paper's, which has no {what}; use mode 'independent' or 'paced'"
    return Invalid(detail, "inconsistent_spec")
