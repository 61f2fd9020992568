import numpy as np
import pytest
import scipy.signal
import torch

import torchdenoise as td
from tests.support import close, noisy, windows_of

WEIGHTS = {
    "lee": lambda r: min(r, 1),
    "pm1": lambda r: 1 if r >= 1 else np.exp(-1 / (r * 4)),
    "pm2": lambda r: np.exp(-1 / (r * 4)),
}


@pytest.mark.parametrize("window", [3, 5])
@pytest.mark.parametrize("variant", WEIGHTS)
def test_equals_a_loop_from_the_equations(variant, window, both_forms):
    x = noisy(20, 23, dtype=torch.float64)
    expected = x.numpy().copy()
    for at, values in windows_of(x.numpy(), window):
        weight = WEIGHTS[variant](0.1**2 / values.var())
        expected[at] = (1 - weight) * expected[at] + weight * values.mean()
    lee = variant == "lee"
    module = td.LocalWiener(window) if lee else td.ModifiedWiener(window, k=4, variant=variant)
    close(module(x, 0.1), expected, 1e-12)


@pytest.mark.parametrize("window", [3, 7])
def test_equals_scipy_away_from_the_border(window):
    x, inner = noisy(40, 40), (slice(3, -3),) * 2
    expected = scipy.signal.wiener(x.double().numpy(), window, 0.1**2)
    close(td.LocalWiener(window)(x, 0.1)[inner], expected[inner])


@pytest.mark.parametrize("make", [td.LocalWiener, td.ModifiedWiener])
def test_16_bit_data_with_an_offset_keeps_its_precision(make, both_forms):
    x = (3 * torch.randn(32, 32)).round()
    close(make()(x + 60000, 2) - 60000, make()(x, 2), 0.004)  # One float32 step at 60000.


def test_edge_map_marks_windows_that_vary_more_than_noise():
    x = noisy(20, 23, dtype=torch.float64)
    edges = td.ModifiedWiener(3).edge_map(x, 0.1)
    assert all(edges[at] == (values.std() > 0.1) for at, values in windows_of(x.numpy(), 3))
    assert edges.any() and not edges.all()
