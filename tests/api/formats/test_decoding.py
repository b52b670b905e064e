"""The quick decoder and the schemas have one idea of what is valid, and of what it means."""

from decimal import Decimal

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from api.formats.decoding import RequestDecoder
from api.formats.parsing import parse
from api.formats.schemas.requests import BatchBody, RequestBody
from api.formats.sizes import Census
from service.core.amounts import BILLION, canonical, limbs, to_billionths
from service.core.errors import AllotmentError, TooLarge
from service.core.limits import Limits

LIMITS = Limits(options=2, batch_requests=2, name_characters=4)
DECODER = RequestDecoder(LIMITS)

ODD_VALUES = r"""
null true "1" [] {} NaN 1e999 -1 -1e-400 1e-400 0.0 1.0 1.5 999999.9999999996 1000000.5 1e15
1000000000000000.1 1000000000000001 9007199254740992 12345 "abcde" "\ud800" "😀😀😀😀"
"""
odd = st.sampled_from(ODD_VALUES.split())


def mostly(*texts):
    return st.integers(0, 9).flatmap(lambda die: st.sampled_from(texts) if die else odd)


def objects(required, optional):
    members = st.fixed_dictionaries(required, optional=optional)
    return members.map(
        lambda fields: "{" + ", ".join(f'"{key}": {text}' for key, text in fields.items()) + "}"
    )


def arrays(items):
    return st.lists(items, max_size=3).map(lambda texts: f"[{', '.join(texts)}]")


ids, amounts = mostly('"a"', "7"), mostly("1", "0.1", "0", "2000000")
options = objects(
    {"id": ids}, {"value": mostly("1", "-2.5"), "use": objects({}, {"a": amounts, "é": amounts})}
)
requests = objects(
    {"options": arrays(options)},
    {"id": ids, "t": mostly("3"), "progress": mostly("0", "0.5"), "period": mostly("1")},
)


def outcome(decode):
    """As it would be fingerprinted, which tells 1 from 1.0."""
    try:
        return msgspec.msgpack.encode(decode(), order="deterministic")
    except AllotmentError as error:
        return type(error), error.detail


@given(requests.map(str.encode))
@settings(max_examples=600)
def test_both_paths_agree_on_a_request(body):
    assert outcome(lambda: DECODER.request(body)) == outcome(
        lambda: parse(RequestBody, body, LIMITS).to_request()
    )


@given(objects({"requests": arrays(requests)}, {}).map(str.encode))
@settings(max_examples=150)
def test_both_paths_agree_on_a_batch(body):
    by_schema = outcome(lambda: [each.to_request() for each in parse(BatchBody, body, LIMITS).requests])
    assert outcome(lambda: DECODER.batch(body)) == by_schema


@given(
    st.lists(st.text("a", min_size=7, max_size=9) | st.text('aé"', max_size=10), min_size=6, max_size=6),
    st.sampled_from([1, 0]),
)
@settings(max_examples=400)
def test_both_paths_agree_on_the_length_of_each_name_in_a_batch(names, amount):
    limits = Limits(name_characters=8)
    id, replaces, option, resource, expected, other = names
    offered = {"id": option, "use": {resource: amount}, "expected": {"use": {expected: 1}}}
    body = msgspec.json.encode(
        {"requests": [{"id": id, "replaces": replaces, "options": [offered, {"id": other}]}]}
    )
    by_schema = outcome(lambda: [each.to_request() for each in parse(BatchBody, body, limits).requests])
    assert outcome(lambda: RequestDecoder(limits).batch(body)) == by_schema


@given(st.lists(st.integers(0, 10**24) | st.integers(0, 10**16), max_size=20))
def test_every_amount_of_nine_decimals_reaches_the_ledger_exactly(billionths):
    amounts = [canonical(Decimal(f"{each}e-9")) for each in billionths]
    units, parts = limbs(np.array(amounts, np.float64), amounts.__getitem__)
    assert [int(whole) * BILLION + int(part) for whole, part in zip(units, parts, strict=True)] == billionths
    assert list(map(to_billionths, amounts)) == billionths


@given(
    st.lists(
        st.text('",[]{}\\a').map(lambda text: {"id": text * 20_000, "use": [1, 2]}), min_size=1, max_size=4
    )
)
@settings(max_examples=30)
def test_a_long_list_is_counted_rightly_whatever_its_strings_hold(items):
    body = msgspec.json.encode({"id": "x", "options": items, "t": 1})
    Census(body).check_list("options", len(items))
    with pytest.raises(TooLarge, match="options"):
        Census(body).check_list("options", len(items) - 1)
