import gzip
import json
import pickle
import tracemalloc

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from api.formats.readers import ReadOptions, format_of_file, format_of_media_type, source
from service.core.errors import Invalid, TooLarge
from service.core.limits import Limits
from service.core.request import Option, Request
from tests.support.reading import read, reading_of

LINE = '{"options": [{"id": 1, "value": 2.5, "use": {"café": 1}}], "time": "1970-01-02"}'
SAMPLE = Request([Option("1", 2.5, {"café": 1})], time=86_400)


def text_of(format, *items):
    return "\n".join(items) if format == "ndjson" else '{"samples": [\n' + ",\n".join(items) + "\n]}"


FORMS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "blank lines": lambda text: f"\n{text}\n".replace("\n", "\r\n \r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("format", ["json", "ndjson"])
@pytest.mark.parametrize("form", FORMS)
def test_each_way_of_saving_json_is_recognised_and_gives_the_same_samples(form, format, tmp_path):
    (path := tmp_path / "misleading.csv").write_bytes(FORMS[form](text_of(format, LINE, LINE)))
    assert format_of_file(path) == format
    assert read(path.read_bytes(), format) == [SAMPLE, SAMPLE]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.text('\\"[]{},: é\n😀', max_size=60), max_size=6), st.integers(4, 300), st.booleans())
def test_a_document_is_cut_as_a_json_parser_would_wherever_the_blocks_end(ids, block_bytes, escape):
    samples = [Request([Option(id)], id) for id in ids * 20]
    text = json.dumps({"samples": msgspec.to_builtins(samples)}, ensure_ascii=escape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "BLOCK_BYTES", block_bytes)
        assert read(text, "json") == samples


@pytest.mark.parametrize(("format", "place"), [("json", r"samples\[2500\]"), ("ndjson", "line 2501")])
@pytest.mark.parametrize(
    ("item", "message"),
    [
        (LINE.replace("2.5", "NaN"), r"options\[0\].value: must be a finite number"),
        (LINE.replace("café", "cafe"), r"options\[0\].use: unknown resource 'cafe'"),
        (LINE.replace("1970-01-02", "soon"), "time: 'soon' is not a timestamp"),
        (LINE.replace("2.5", "2.5.5"), "malformed JSON"),
    ],
)
def test_a_bad_sample_deep_in_a_file_has_its_place_named(format, place, item, message):
    with pytest.raises(Invalid, match=f"^{place}: {message}"):
        read(text_of(format, *[LINE] * 2500, item, LINE), format)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "malformed JSON"),
        ("{}", "samples: is required"),
        ("[X]", "must be a JSON object"),
        ('{"requests": [X]}', "unknown field 'requests'"),
        ('{"samples": 3}', "samples: must be a list"),
        ('{"samples": [X], "seed": 1}', "unknown field 'seed'"),
        ('{"samples": [X], "samples": [X]}', "repeated field 'samples'"),
        ('{"samples": [X,]}', r"samples\[1\]: malformed JSON"),
        ('{"samples": [X X]}', r"samples\[0\]: malformed JSON"),
        ('{"samples": [X', "ends before the list of samples is closed"),
        ('{"samples": [X]', "must end with"),
        ('{"samples": [X}}', "must end with"),
        ('{"samples": [X]} {"samples": [X]}', "more text after the end"),
        pytest.param('{"samples": [' + "[" * 100_000, "malformed JSON", id="deep"),
    ],
)
def test_a_document_of_another_shape_is_refused(text, message):
    with pytest.raises(Invalid, match=message):
        read(text.replace("X", LINE), "json")


@pytest.mark.parametrize("text", ["[X]", '{"requests": [X]}', '{"samples": [X]}'])
def test_a_file_on_disk_may_use_either_key_or_none(text):
    assert read(text.replace("X", LINE), "json", field=None) == [SAMPLE]


def test_an_ambiguous_date_in_json_is_settled_by_later_samples():
    lines = [LINE.replace("1970-01-02", day) for day in ("02/01/1970", "13/01/1970")]
    assert read(text_of("json", *lines), "json")[0] == SAMPLE


@pytest.mark.parametrize("format", ["json", "ndjson"])
@pytest.mark.parametrize("limits", [Limits(samples=1), Limits(body_bytes=50), Limits(training_bytes=100)])
def test_json_keeps_to_the_limits(format, limits):
    with pytest.raises(TooLarge, match="limit of"):
        read(text_of(format, LINE, LINE), format, limits=limits)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("format", ["json", "ndjson", "csv"])
def test_a_gzip_bomb_is_refused_without_being_held(format):
    bomb = gzip.compress(b"\n" * 2**20) * 60

    def refuse():
        with pytest.raises(TooLarge, match="after decompression"):
            read(bomb, format, limits=Limits(training_bytes=40 * 2**20))

    assert peak_bytes(refuse) < 10 * 2**20


@pytest.mark.parametrize("format", ["json", "ndjson"])
def test_a_long_file_is_never_held_whole(format):
    reading = reading_of(text_of(format, *[LINE.replace(" ", " " * 10_000)] * 500), format)
    assert peak_bytes(lambda: sum(map(len, reading))) < 15 * 2**20  # of 45 MB


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:20] + b"\xff" * 9 + data[29:]])
def test_damaged_gzip_is_refused(damage):
    with pytest.raises(Invalid, match="corrupt or cut short"):
        read(damage(gzip.compress(LINE.encode())), "ndjson")


def test_a_media_type_is_known_whatever_its_case_and_parameters():
    assert format_of_media_type("Text/CSV; charset=utf-8") == "csv"
    assert format_of_media_type("text/html") is None


def test_options_reach_another_process_and_name_only_real_encodings():
    assert pickle.loads(pickle.dumps(ReadOptions(encoding="Windows-1252"))).encoding == "cp1252"
    for name in ("zlib", "punycode", "nonesuch", "a\0"):
        with pytest.raises(ValidationError, match="not a text encoding"):
            ReadOptions(encoding=name)
