import numpy as np
import pytest

from service.core.arrays import order_within


@pytest.mark.parametrize("are_groups_in_order", [True, False])
def test_the_order_within_groups_keeps_ties_as_they_came(are_groups_in_order):
    rng = np.random.default_rng(1)
    group = 2**50 + rng.integers(40, size=500)
    group = np.sort(group) if are_groups_in_order else group
    numbers = rng.choice([-np.inf, -1e100, -0.0, 0.0, 1.0, np.nextafter(1, 2), np.inf], 500)
    assert order_within(group, numbers).tolist() == np.lexsort((numbers, group)).tolist()
