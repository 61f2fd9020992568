"""Compare kernels that are generated from formulas with PyTorch running the same formulas."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import assert_forms_agree, close, random
from torchdenoise.backend.dispatch import pointwise
from torchdenoise.backend.fusing import evaluate

FORMULAS = {
    "arithmetic": lambda x, y: (2 - x) * y / (3 + y.square()) - 1 / (x * x + 1),
    "roots": lambda x, y: (x.abs() + 1).sqrt() * y.sign() + y,
    "exp and log": lambda x, y: x.exp() * (y * y + 0.1).log() + torch.sigmoid(x * y),
    "digamma": lambda x, y: torch.digamma(x * x + 0.01) + y,
    # Releases of PyTorch differ on the gradient of a value that lies exactly on a bound.
    "bounds": lambda x, y: x.clamp(-0.5, 0.5) * y.relu() + x.clamp(-0.5 - y * y, 0.5 + y * y),
    "extremes": lambda x, y: 3 * torch.maximum(x, y) + torch.minimum(x, y),
    "choices": lambda x, y: (
        torch.where((x > 0) & (y <= 1) | (x == y), x, 2 * y) * (x >= y).to(x.dtype)
    ),
    "sums": lambda x, y: x.addcmul(x.detach(), y, value=-2).lerp(y, x),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_values_and_gradients_with_ties_and_zeros(name):
    x, y = random(2, 5, 41)
    x[0], y[0] = x[0].round(), y[0].round()
    assert_forms_agree(pointwise(FORMULAS[name]), x, y)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("function", [torch.exp, torch.log, torch.digamma])
def test_elementary_functions_are_accurate_to_a_few_ulps(function, dtype):
    limit, eps = 0.98 * math.log(torch.finfo(dtype).max), torch.finfo(dtype).eps
    x = torch.linspace(-limit, limit, 20_001, dtype=dtype)
    x = x if function is torch.exp else (x if function is torch.log else x / 20).exp()
    atol = 0 if function is torch.exp else 8 * eps
    exact = function(x.double())
    torch.testing.assert_close(evaluate(function, x).double(), exact, rtol=8 * eps, atol=atol)


@pytest.mark.parametrize("function", [torch.exp, torch.log, torch.sqrt, torch.sigmoid, torch.relu])
def test_nan_and_infinity_match_pytorch(function):
    x = torch.tensor([math.nan, math.inf, -math.inf, 0.0, -1.0, 1e30, -1e30])
    torch.testing.assert_close(evaluate(function, x), function(x), equal_nan=True)


@pointwise
def blend(x, y, z):
    return x * y + z.square()


@st.composite
def operands(draw):
    shape = draw(st.lists(st.sampled_from([1, 2, 3, 17]), max_size=4))
    tensors = []
    for _ in range(3):
        sizes = [draw(st.sampled_from([side, side, 1])) for side in shape]
        x = random(*sizes[draw(st.integers(0, len(sizes))) // 2 :])
        if x.ndim:
            views = x, x.transpose(0, -1).contiguous().transpose(0, -1), x[..., :1].expand_as(x)
            x = draw(st.sampled_from([*views, torch.cat([x, x], -1)[..., : x.shape[-1]]]))
        tensors.append(x)
    return tensors


@given(operands())
def test_any_shapes_and_strides(tensors):
    assert_forms_agree(blend, *tensors)


def test_long_rows_are_shared_among_threads(three_threads):
    assert_forms_agree(blend, random(2, 50_001), random(2, 1), random(50_001))


@pytest.mark.parametrize("size", [(3, 1, 1), (3, 5, 1), (1, 1, 1)])
def test_results_may_be_summed(size):
    x = random(3, 5, 4099)
    close(evaluate(torch.exp, x, to_size=size), x.exp().sum_to_size(size), 1e-8)


def test_a_second_derivative_comes_from_the_formula():
    assert torch.autograd.gradgradcheck(blend, [x.requires_grad_() for x in random(3, 5)])


def test_a_gradient_without_storage_is_zero():
    x = random(40).requires_grad_()
    blend(x, x, x).sgn().sum().backward()
    assert not x.grad.any()


def test_a_nan_bound_gives_nan():
    x, bound = torch.ones(2), torch.tensor([0.5, math.nan])
    result = evaluate(lambda a, b: a.clamp(-b, b), x, bound)
    torch.testing.assert_close(result, bound, equal_nan=True)
