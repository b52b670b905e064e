from hypothesis import example, given
from hypothesis import strategies as st

from service.core.request import Option, Request, repeats_an_option_id


@given(st.lists(st.text("abc", max_size=3), max_size=4))
@example(["aa", "aa"])
@example(["ab", "a", "bab"])
@example(["a", "ba", "b"])
def test_an_option_id_counts_as_repeated_only_within_one_request(offers):
    requests = [Request([Option(id) for id in ids]) for ids in offers]
    assert repeats_an_option_id(requests) == any(len(set(ids)) < len(ids) for ids in offers)
