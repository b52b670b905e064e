import numpy as np
import scipy.optimize

from service.solvers.dual import Dual
from tests.support.paper import batch_of, offer, spec_of


def priced(requests, upper, weight=None):
    batch = batch_of(requests, spec_of(1, {"a": upper}))
    return Dual("allocation", batch, np.array([upper]), np.zeros(1), weight).solve()


def test_a_weight_counts_as_so_many_copies():
    cheap, dear = ([offer((value, {"a": 1.0})) for value in np.linspace(low, low + 1, 50)] for low in (1, 2))
    weighted = priced(cheap + dear, 75.0, np.repeat([1.0, 3.0], 50))
    np.testing.assert_allclose(weighted, priced(cheap + dear * 3, 75.0), rtol=0.01)
    np.testing.assert_allclose(weighted, 2.5, rtol=0.01)


def test_a_solver_that_steps_to_nan_leaves_its_best_prices(monkeypatch):
    def astray(objective, start, **options):
        for point in (start, start + 10, start * np.nan):
            objective(point)

    monkeypatch.setattr(scipy.optimize, "minimize", astray)
    assert priced([offer((2, {"a": 1.0}))] * 100, 10.0) == [2.0]
