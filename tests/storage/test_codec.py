"""Arrays come back from storage as they went in, however narrowly they were stored."""

import io

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from storage import codec

shapes = arrays.array_shapes(min_side=0, max_dims=2)
short_decimals = st.builds(
    lambda whole, places: whole / 10**places, st.integers(-(2**32), 2**32), st.integers(0, 7)
)
any_arrays = arrays.arrays(st.sampled_from(["<f8", "<f4", "<i8", "<i4", "<u8", "|u1", "|b1"]), shapes)


def round_trip(array):
    file = io.BytesIO()
    manifest = codec.write({"before": np.ones(3, np.int8), "it": array}.items(), file)
    return codec.read(manifest.arrays, file)["it"], file.tell()


@given(any_arrays | arrays.arrays(np.float64, shapes, elements=short_decimals))
def test_nothing_is_lost(array):
    np.testing.assert_array_equal(round_trip(array)[0], array, strict=True)


def test_short_decimals_take_less_space_unless_one_of_them_is_long():
    prices = np.arange(5000) / 100
    assert round_trip(prices)[1] < prices.nbytes / 3
    prices[-1] = np.pi
    assert round_trip(prices)[0][-1] == np.pi
