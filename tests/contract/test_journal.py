"""Every change to the ledger is an event, once, in order, and a reader knows when it has missed some."""

from decimal import Decimal

from tests.support.allocators import ok, option, refused, request
from tests.support.history import Reader
from tests.support.times import DAY, ask, on_its_own_clock, seconds

NOON = seconds("2030-01-01T12:00:00Z")


def told(events):
    return [(event["kind"], event["id"], event["change"]) for event in events]


def many(allocator, count):
    allocator.batch([request(option(usd=1)) for _ in range(count)])


def test_every_kind_of_call_is_an_event_with_its_change(allocator):
    on_its_own_clock(allocator, {"usd": {"max": 20, "resets": "day"}, "user:*": 9}, journal_entries=100)
    ask(allocator, NOON, "a", value=3, use={"usd": 8, "user:é\n": 1})
    ask(allocator, NOON, "refused", use={"usd": 13})
    ask(allocator, NOON, "held", use={"usd": 2}, hold_seconds=60)
    ok(allocator.post("settle", {"id": "a", "use": {"usd": 0.1, "user:é\n": 1}, "value": 2.9}))
    ask(allocator, NOON + 90, "b", use={"usd": 4}, amends="a")
    ask(allocator, NOON + 90, "c", use={"usd": 1}, replaces="b")
    ok(allocator.post("credits", {"id": "paid", "resource": "user:x", "amount": -0.5}))
    allocator.patch(resources={"usd": 30.5}, now=NOON + DAY)
    ok(allocator.post("release", {"id": "c"}))
    ok(allocator.post("settle", {"id": "held", "force": True}))
    ok(allocator.post("periods", {"period": 2}))

    events = Reader.of(allocator).news(limit=3)
    assert told(events) == [
        ("decision", "a", {"usd": 8, "user:é\n": 1}),
        ("decision", "refused", {}),
        ("decision", "held", {"usd": 2}),
        ("settlement", "a", {"usd": Decimal("-7.9")}),
        ("expiry", "held", {"usd": -2}),
        ("decision", "b", {"usd": Decimal("3.9"), "user:é\n": -1}),
        ("decision", "c", {"usd": -3}),
        ("credit", "paid", {}),
        ("update", None, {}),
        ("release", "c", {"usd": -1}),
        ("settlement", "held", {"usd": 2}),
        ("update", None, {}),
    ]
    assert (events[1]["option"], events[1]["reason"]) == (None, "exhausted")
    assert (events[3]["value"], events[3]["value_change"]) == (Decimal("2.9"), Decimal("-0.1"))
    assert (seconds(events[4]["time"]), events[5]["amends"], events[6]["replaces"]) == (NOON + 60, "a", "b")
    assert (events[7]["resource"], events[7]["amount"]) == ("user:x", Decimal("-0.5"))
    assert events[8]["update"] == {"resources": {"usd": {"max": Decimal("30.5")}}, "now": NOON + DAY}
    assert (seconds(events[9]["time"]), seconds(events[9]["decided_at"])) == (NOON + DAY, NOON + 90)
    assert events[11]["update"] == {"period": 2}
    assert ok(allocator.get("events", after=events[9]["cursor"], limit=1))["events"][0]["id"] == "held"


def test_what_changes_nothing_is_no_event(allocator):
    allocator.create({"usd": 9}, journal_entries=100).unpriced()
    calls = [
        lambda: allocator.decide(option(usd=1), id="a"),
        lambda: ok(allocator.post("settle", {"id": "a"})),
        lambda: ok(allocator.post("release", {"id": "a"})),
        lambda: ok(allocator.post("credits", {"id": "c", "resource": "usd", "amount": 1})),
        lambda: allocator.patch(resources={"usd": 8}),
    ]
    for call in [*calls, *calls]:
        call()
    allocator.batch([request(option(usd=1))], dry_run=True)
    refused(allocator.post("decide", request(option(usd=2), id="a")), 409)
    assert len(Reader.of(allocator).news()) == len(calls)


def test_a_purchase_is_a_decision(allocator):
    allocator.create({"usd": 9}, journal_entries=9).unpriced()
    ok(allocator.post("quotes", {"id": "buyer"}))
    bought = ok(allocator.post("purchases", {"id": "buyer", "use": {"usd": 1}}))
    assert told(Reader.of(allocator).news()) == [("decision", "buyer", bought["use"])]


def test_there_is_no_journal_until_it_is_asked_for_and_its_end_resumes(allocator, redis_server):
    many(allocator.create({"usd": {}}).unpriced(), 3)
    reader = Reader.of(allocator)
    assert (reader.news(), allocator.status()["journal_entries"]) == ([], 0)
    assert not [key for key in redis_server.keys_of(allocator.name) if b"journal" in key]
    assert allocator.patch(journal_entries=10)["journal_entries"] == 10
    assert [event["update"] for event in reader.news()] == [{"journal_entries": 10}]
    assert reader.news() == []
    many(allocator, 2)
    assert len(reader.news()) == 2


def test_the_journal_keeps_at_least_its_entries_and_not_many_more(allocator):
    allocator.create({"usd": {}}, journal_entries=300).unpriced()
    behind = Reader.of(allocator)
    behind.news()
    for count in (1, 7, 1000, 33, 500):
        many(allocator, count)
        kept = Reader.of(allocator).news()
        assert min(int(kept[-1]["cursor"].partition("-")[0]), 300) <= len(kept) < 400
    assert "Leave `after` out" in refused(allocator.get("events", after=behind.after), 410, "fell_behind")
    allocator.patch(journal_entries=1)
    assert 1 <= len(Reader.of(allocator).news()) < 100


def test_a_reader_is_told_of_a_journal_that_was_off_or_was_another_allocators(allocator):
    allocator.create({"usd": {}}, journal_entries=10).unpriced()
    many(allocator, 2)
    cursor = ok(allocator.get("events"))["next"]
    allocator.patch(journal_entries=0)
    refused(allocator.get("events", after=cursor), 410, "fell_behind")
    allocator.patch(journal_entries=10)
    refused(allocator.get("events", after=cursor), 410, "fell_behind")

    allocator.http.delete(allocator.path)
    many(allocator.create({"usd": {}}, journal_entries=10).unpriced(), 5)
    assert "created again" in refused(allocator.get("events", after=cursor), 410, "fell_behind")
    assert refused(allocator.get("events", after="7"), 422).startswith("after: ")


def test_an_idle_allocators_holds_expire_when_the_journal_is_read(allocator):
    on_its_own_clock(allocator, {"usd": {}}, journal_entries=10_000)
    allocator.batch([request(option(usd=1), time=NOON, hold_seconds=5) for _ in range(2500)])
    allocator.patch(now=NOON + 6)
    reader = Reader.of(allocator)
    reader.news()
    assert (reader.kinds["expiry"], reader.use["usd"]) == (2500, 0)
