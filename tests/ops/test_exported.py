"""The versions of the primitives that exported graphs use, run as they are in eager mode."""

from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.catalogue import MODULES, VOLUMES
from tests.support import close, noisy
from torchdenoise.ops.statistics import median


def as_if_exporting():
    return mock.patch("torch.compiler.is_compiling", lambda: True)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.thorough] * (n in VOLUMES)) for n in MODULES | VOLUMES],
)
@pytest.mark.parametrize("size", [(4, 37, 42), (1, 1, 6)])
def test_every_module_gives_the_same_result(name, size):
    module = (MODULES | VOLUMES)[name]()
    x = noisy(2, 3, *size[-module.spatial_dims :]).double()
    for sigma in (None, 0.05 + 0.1 * torch.rand_like(x)):
        expected = module(x, sigma)
        with as_if_exporting():
            close(module(x, sigma), expected, 1e-7)


@given(
    st.lists(st.sampled_from([0, 0, 0, 1, 2, 3, 5, 8, 13]), min_size=1, max_size=12), st.booleans()
)
def test_the_median_equals_that_of_numpy(values, skip_zeros):
    counted = [value for value in values if value or not skip_zeros]
    with as_if_exporting():
        found = median(torch.tensor([values], dtype=torch.float32), skip_zeros)
    assert found.item() == np.median(counted or [0])
