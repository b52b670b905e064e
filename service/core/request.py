"""One request or sample as the user sent it, and the checks that need the allocator's spec."""

from collections.abc import Callable, Sequence
from difflib import get_close_matches

import msgspec

from service.core.amounts import Amount
from service.core.errors import Invalid, quoted
from service.core.spec import Spec


class Option(msgspec.Struct, gc=False):
    id: str
    value: float = 0.0
    use: dict[str, Amount] = {}


class Request(msgspec.Struct, gc=False):
    options: list[Option]
    id: str | None = None
    t: int | None = None
    progress: float | None = None
    period: int | None = None


class Sample(Request, gc=False):
    time: float | str | None = None  # text as sent, until a reader turns it into seconds since the epoch


def stated_progress(request: Request, horizon: int) -> float | None:
    if request.progress is None and request.t is not None and horizon:
        return request.t / horizon
    return request.progress


def check_requests(requests: Sequence[Request], spec: Spec, place: Callable[[int], str] | None) -> None:
    """Refuse unknown resources and repeated option ids. `place` names a request by its index."""
    used: set[str] = set().union(*[option.use for request in requests for option in request.options])
    if spec.index.keys() >= used and not repeats_an_option_id(requests):
        return
    for index, request in enumerate(requests):
        try:
            _check_request(request, spec)
        except Invalid as error:
            raise (error.at(place(index)) if place else error) from None


def repeats_an_option_id(requests: Sequence[Request]) -> bool:
    option_lists = [request.options for request in requests]
    distinct = [len({option.id for option in options}) for options in option_lists]
    return distinct != list(map(len, option_lists))


def unknown_resource(name: str, spec: Spec) -> Invalid:
    near = get_close_matches(name, spec.names[:1000], n=1)
    advice = f"did you mean {quoted(near[0])}?" if near else "add it to the allocator's resources"
    return Invalid(f"unknown resource {quoted(name)}; {advice}", "unknown_resource")


def _check_request(request: Request, spec: Spec) -> None:
    seen: set[str] = set()
    for index, option in enumerate(request.options):
        if option.id in seen:
            detail = f"options[{index}].id: duplicate option id {quoted(option.id)}; give each option its own"
            raise Invalid(detail, "duplicate_option")
        seen.add(option.id)
        for name in option.use:
            if name not in spec.index:
                raise unknown_resource(name, spec).at(f"options[{index}].use")
