"""Each route, written once as the call that it makes. `Client` and `AsyncClient` only send those calls."""

from collections.abc import Callable, Coroutine, Iterable, Mapping
from datetime import date
from decimal import Decimal
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, Concatenate, Generic, Literal, ParamSpec, TypeVar, overload

import httpx
import msgspec

from . import outages, replies
from .bodies import (
    MEDIA_TYPES,
    Fields,
    Format,
    Samples,
    checked_headers,
    encode,
    identified,
    new_id,
)
from .calls import Call, path_of, read_as
from .replies import ApiError, Decision
from .uploads import upload_call

if TYPE_CHECKING:
    from . import AsyncClient, Client

Arguments = ParamSpec("Arguments")
Reply = TypeVar("Reply")
Use = Mapping[str, float | Decimal]
Id = str | int
Slots = list[Decision | ApiError]


class route(Generic[Arguments, Reply]):
    """Makes a method that sends its call: a plain one on `Client`, and a coroutine on `AsyncClient`."""

    def __init__(self, describe: Callable[Concatenate[Any, Arguments], Call[Reply]]) -> None:
        self.describe = describe

    @overload
    def __get__(self, client: None, owner: type) -> Callable[Concatenate[Any, Arguments], Call[Reply]]: ...
    @overload
    def __get__(self, client: "Client", owner: type) -> Callable[Arguments, Reply]: ...
    @overload
    def __get__(
        self, client: "AsyncClient", owner: type
    ) -> Callable[Arguments, Coroutine[Any, Any, Reply]]: ...
    def __get__(self, client: Any, owner: type) -> Any:
        if client is None:
            return self.describe

        @wraps(self.describe.__get__(client))
        def send(*arguments: Any, **keywords: Any) -> Any:
            return client._send(self.describe(client, *arguments, **keywords))

        return send


class Routes:
    @route
    def create(self, /, name: str, spec: Fields | None = None, **fields: Any) -> Call[replies.Allocator]:
        """Create an allocator from a spec, from keywords, or both. The same spec again changes nothing."""
        return Call("PUT", path_of(name), read_as(replies.Allocator), encode({**(spec or {}), **fields}))

    @route
    def status(self, name: str) -> Call[replies.Allocator]:
        """The spec, the training report and the ledger."""
        return Call("GET", path_of(name), read_as(replies.Allocator))

    @route
    def resources(self, name: str, *, progress: float | None = None) -> Call[replies.Resources]:
        """Each resource's spend against plan, and its price."""
        return Call(
            "GET", path_of(name, "resources"), read_as(replies.Resources), query={"progress": progress}
        )

    @route
    def resource(self, name: str, resource: str) -> Call[replies.ResourceStatus]:
        """One resource, or one member of a family."""
        return Call("GET", path_of(name, "resources", resource), read_as(replies.ResourceStatus))

    @route
    def members(
        self, name: str, family: str, *, after: str | None = None, limit: int = 100
    ) -> Call[replies.Resources]:
        """One page of a family's members in use. Pass its `next` as `after`."""
        query = {"family": family, "after": after, "limit": limit}
        return Call("GET", path_of(name, "resources"), read_as(replies.Resources), query=query)

    @route
    def allocators(self, *, after: str | None = None, limit: int = 100) -> Call[replies.AllocatorPage]:
        """One page, in order of name. Pass its `next` as `after`."""
        return Call("GET", path_of(), read_as(replies.AllocatorPage), query={"after": after, "limit": limit})

    @route
    def update(self, /, name: str, **fields: Any) -> Call[replies.Allocator]:
        """Change what a PATCH can, such as `horizon`, or change, add or top up `resources`. Spend is kept."""
        return Call("PATCH", path_of(name), read_as(replies.Allocator), encode(fields))

    @route
    def delete(self, name: str) -> Call[None]:
        return Call("DELETE", path_of(name), lambda body: None, repeatable=False)

    @route
    def start_period(self, name: str, period: int) -> Call[replies.Allocator]:
        """`period` is the current one plus one, so that repeating the call changes nothing."""
        return _post(path_of(name, "periods"), replies.Allocator, period=period)

    @route
    def train(
        self, /, name: str, samples: Samples | None = None, *, format: Format | None = None, **options: Any
    ) -> Call[replies.TrainingReport]:
        """Train on a file, a frame or an iterable, or again on the stored samples. Returns once it serves.

        The options are those for reading files and raw exports, as `allotment.backtest` takes them.
        """
        return upload_call(name, "train", replies.TrainingReport, samples, format, options)

    @route
    def start_training(
        self, /, name: str, samples: Samples | None = None, *, format: Format | None = None, **options: Any
    ) -> Call[replies.Training]:
        """As `train`, but returns after the upload. Follow it with `training`."""
        return upload_call(name, "train", replies.Training, samples, format, options, prefer="respond-async")

    @route
    def training(self, name: str, id: str) -> Call[replies.Training]:
        return Call("GET", path_of(name, "trainings", id), read_as(replies.Training))

    @route
    def history(self, name: str, *, offset: int = 0, limit: int = 100) -> Call[replies.HistoryPage]:
        """One page of the simulation. Pass its `next` as `offset`."""
        query = {"offset": offset, "limit": limit}
        return Call("GET", path_of(name, "history"), read_as(replies.HistoryPage), query=query)

    @route
    def usage(
        self,
        name: str,
        *,
        every: Literal["hour", "day", "month"] = "day",
        since: date | str | None = None,
        until: date | str | None = None,
    ) -> Call[replies.Usage]:
        """What was decided and used in each local span that had traffic. `since` is the API's `from`."""
        bounds = {"from": since, "until": until}
        query = {key: each.isoformat() if isinstance(each, date) else each for key, each in bounds.items()}
        return Call("GET", path_of(name, "usage"), read_as(replies.Usage), query={"every": every, **query})

    @route
    def events(self, name: str, *, after: str | None = None, limit: int = 100) -> Call[replies.Events]:
        """One page of the journal. Pass its `next` as `after`, also once the page is empty."""
        return Call(
            "GET", path_of(name, "events"), read_as(replies.Events), query={"after": after, "limit": limit}
        )

    @route
    def learning(self, name: str) -> Call[replies.Learning]:
        """Live traffic against the forecast, and the latest refits."""
        return Call("GET", path_of(name, "learning"), read_as(replies.Learning))

    @route
    def samples(self, name: str) -> Call[list[dict[str, Any]]]:
        """The live requests that `learn` has kept, as `train` and `backtest` take them."""
        return Call("GET", path_of(name, "samples"), msgspec.json.Decoder(dict[str, Any]).decode_lines)

    @route
    def backtest(
        self, /, name: str, requests: Samples, *, format: Format | None = None, **options: Any
    ) -> Call[dict[str, Any]]:
        """What each mode and rival would earn on these requests, as `allotment.backtest` reports it."""
        return upload_call(name, "backtest", dict[str, Any], requests, format, options)

    @route
    def decide(
        self,
        name: str,
        request: Fields,
        *,
        explain: bool = False,
        dry_run: bool = False,
        detail: bool = False,
    ) -> Call[Decision]:
        """Choose one of the request's options, or none, and charge it."""
        id, body = identified(request)
        query = {"explain": explain or None, "dry_run": dry_run or None, "detail": detail or None}
        path, in_outage = path_of(name, "decide"), partial(outages.decision, id, body)
        return Call("POST", path, read_as(Decision), body, query, ids=(id,), in_outage=in_outage)

    @route
    def admit(self, name: str, headers: Mapping[str, str] | None = None) -> Call[replies.Admission]:
        """A proxy's check: the spec's `admission` makes a request of these headers. Each one is charged."""
        return Call(
            "POST",
            path_of(name, "admit"),
            _not_an_admission,
            headers=checked_headers(headers or {}),
            repeatable=False,
            charges_blindly=True,
            read_head=_admission,
            in_outage=outages.admission,
            key_header="allotment-key",
        )

    @route
    def decide_batch(
        self,
        name: str,
        requests: Iterable[Fields],
        *,
        explain: bool = False,
        dry_run: bool = False,
        detail: bool = False,
    ) -> Call[Slots]:
        """One call. A malformed request refuses them all; an id conflict is an ApiError in its own slot."""
        return batch_call(name, list(map(identified, requests)), explain, dry_run, detail)

    @route
    def decide_stream(self, name: str, requests: Iterable[Fields], *, detail: bool = False) -> Call[Slots]:
        """One call, in which any bad request is an ApiError in its own slot and the rest are decided."""
        sent = list(map(identified, requests))
        ids, body = tuple(id for id, _ in sent), b"".join(line + b"\n" for _, line in sent)
        path, headers = path_of(name, "decide", "stream"), {"content-type": MEDIA_TYPES["ndjson"]}
        return Call(
            "POST",
            path,
            lambda lines: _slots(lines.splitlines(), ids, Decision),
            body,
            {"detail": detail or None},
            headers,
            ids,
            in_outage=partial(outages.slots, sent),
        )

    @route
    def decision(self, name: str, id: Id, *, period: int | None = None) -> Call[replies.RecordedDecision]:
        """A recorded decision, with its settlement or release."""
        return Call(
            "GET", path_of(name, "decisions", id), read_as(replies.RecordedDecision), query={"period": period}
        )

    @route
    def holds(self, name: str, *, after: str | None = None, limit: int = 100) -> Call[replies.Holds]:
        """One page of the open holds, the first to expire first. Pass its `next` as `after`."""
        query = {"held": True, "after": after, "limit": limit}
        return Call("GET", path_of(name, "decisions"), read_as(replies.Holds), query=query)

    @route
    def settle(
        self,
        name: str,
        id: Id,
        use: Use | None = None,
        *,
        value: float | None = None,
        period: int | None = None,
        force: bool = False,
    ) -> Call[replies.Settlement]:
        """Give a decision its final use and value. With neither, confirm it as it is.

        With `force`, a hold that has already expired is charged too.
        """
        return _post(
            path_of(name, "settle"),
            replies.Settlement,
            id=id,
            use=use,
            value=value,
            period=period,
            force=force or None,
        )

    @route
    def settle_batch(
        self, name: str, settlements: Iterable[Fields]
    ) -> Call[list[replies.Settlement | ApiError]]:
        """One call. Each has the fields of `settle`, and one that fails is an ApiError in its own slot."""
        return _endings(
            path_of(name, "settle", "batch"), "settlements", list(settlements), replies.Settlement
        )

    @route
    def release(self, name: str, id: Id, *, period: int | None = None) -> Call[replies.Release]:
        """Give a decision's use back."""
        return _post(path_of(name, "release"), replies.Release, id=id, period=period)

    @route
    def release_batch(
        self, name: str, releases: Iterable[Id | Fields]
    ) -> Call[list[replies.Release | ApiError]]:
        """One call. Each is an id or has the fields of `release`, and one that fails is an ApiError."""
        asked = [each if isinstance(each, Mapping) else {"id": each} for each in releases]
        return _endings(path_of(name, "release", "batch"), "releases", asked, replies.Release)

    @route
    def credit(self, name: str, id: Id, resource: str, amount: float | Decimal) -> Call[replies.Credit]:
        """Add to what a resource or a member may use, until its next reset. Each id counts once."""
        return _post(path_of(name, "credits"), replies.Credit, id=id, resource=resource, amount=amount)

    @route
    def start_survey(
        self, name: str, *, samples: int | None = None, t: Iterable[int] | None = None
    ) -> Call[replies.Query]:
        """Train by pricing queries. Give the number of samples, or the `t` of each."""
        return _post(
            path_of(name, "surveys"), replies.Query, samples=samples, t=None if t is None else list(t)
        )

    @route
    def survey(self, name: str, id: str) -> Call[replies.Query]:
        """The query that awaits its answer."""
        return Call("GET", path_of(name, "surveys", id), read_as(replies.Query))

    @route
    def answer(self, name: str, query: replies.Query, use: Use) -> Call[replies.Query]:
        """Say what the sample would buy at the query's prices, and get the next query."""
        return _post(path_of(name, "surveys", query.id, "answers"), replies.Query, step=query.step, use=use)

    @route
    def quote(
        self, name: str, id: Id | None = None, *, t: int | None = None, progress: float | None = None
    ) -> Call[replies.Quote]:
        """Posted prices for one buyer."""
        id = new_id() if id is None else id
        return _post(path_of(name, "quotes"), replies.Quote, id=id, t=t, progress=progress)

    @route
    def purchase(self, name: str, id: Id, use: Use) -> Call[replies.Purchase]:
        """Buy at the prices of the quote with this id."""
        return _post(path_of(name, "purchases"), replies.Purchase, id=id, use=use)

    @route
    def ready(self) -> Call[replies.Readiness]:
        """Raises unless the service and its Redis answer."""
        return Call("GET", "/readyz", read_as(replies.Readiness))


class _FailedSlot(msgspec.Struct):
    error: replies.Problem


def batch_call(
    name: str, sent: list[tuple[str, bytes]], explain: bool, dry_run: bool, detail: bool = False
) -> Call[Slots]:
    ids, body = tuple(id for id, _ in sent), b'{"requests":[%b]}' % b",".join(body for _, body in sent)
    query = {"explain": explain or None, "dry_run": dry_run or None, "detail": detail or None}
    path = path_of(name, "decide", "batch")
    read = partial(_slots_under, "decisions", ids, Decision)
    return Call("POST", path, read, body, query, ids=ids, in_outage=partial(outages.slots, sent))


def _admission(answer: httpx.Response) -> replies.Admission | None:
    if answer.status_code not in (200, 429) or "allotment-reason" not in answer.headers:
        return None
    retry_after = answer.headers.get("retry-after", "")
    return replies.Admission(
        answer.is_success,
        answer.headers.get("allotment-id", ""),
        answer.headers["allotment-reason"],
        float(retry_after) if retry_after.isdecimal() else None,
    )


def _not_an_admission(body: bytes) -> replies.Admission:
    raise msgspec.DecodeError("it has no Allotment-Reason header")


def _endings(path: str, field: str, asked: list[Fields], kind: type[Reply]) -> Call[list[Reply | ApiError]]:
    ids = tuple(str(each.get("id")) for each in asked)
    return Call("POST", path, partial(_slots_under, field, ids, kind), encode({field: asked}), ids=ids)


def _slots_under(field: str, ids: tuple[str, ...], kind: type[Reply], reply: bytes) -> list[Reply | ApiError]:
    listed = msgspec.json.decode(reply, type=dict[str, msgspec.Raw]).get(field, b"null")
    return _slots(msgspec.json.decode(listed, type=list[msgspec.Raw]), ids, kind)


def _slots(
    answers: list[bytes] | list[msgspec.Raw], ids: tuple[str, ...], kind: type[Reply]
) -> list[Reply | ApiError]:
    if len(answers) != len(ids):
        raise msgspec.DecodeError(f"{len(answers)} answers to {len(ids)} requests")
    slots: list[Reply | ApiError] = []
    for answer, id in zip(answers, ids, strict=True):
        try:
            slots.append(msgspec.json.decode(answer, type=kind))
        except msgspec.ValidationError:
            slots.append(msgspec.json.decode(answer, type=_FailedSlot).error.exception((id,)))
    return slots


def _post(path: str, kind: type[Reply], **fields: Any) -> Call[Reply]:
    return Call(
        "POST",
        path,
        read_as(kind),
        encode({key: given for key, given in fields.items() if given is not None}),
    )
