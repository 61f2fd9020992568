"""The backward kernels of the slow methods, against autograd through their definitions."""

import pytest
import torch

import torchdenoise as td
from tests.support import assert_forms_agree, definitions, random
from torchdenoise.denoisers.total_variation import total_variation_residual
from torchdenoise.ops.depthwise import filter_channels
from torchdenoise.ops.similarity import nonlocal_sums


@pytest.mark.parametrize(
    ("shape", "iterations"),
    [
        ((2, 2, 19, 21), 3),
        ((1, 1, 1, 1), 2),
        ((1, 1, 5, 16), 1),
        ((1, 2, 9, 4, 17), 2),
        ((1, 1, 3, 1, 5), 7),
    ],
)
def test_total_variation(shape, iterations):
    assert_forms_agree(
        lambda y, w: total_variation_residual(y, w, iterations),
        random(*shape),
        random(*shape).abs(),
    )


@pytest.mark.parametrize(
    ("shape", "window", "patch", "patchwise"),
    [
        ((2, 1, 70, 21), (3, 5), (3, 3), True),  # Two blocks.
        ((1, 1, 9, 8), (3, 3), (7, 5), False),
        ((1, 2, 9, 8), (5, 5), (1, 1), False),
        ((1, 1, 4, 5, 6), (3, 3, 3), (3, 1, 3), True),
    ],
)
def test_non_local_sums(shape, window, patch, patchwise):
    settings = random(*shape).abs(), random().abs(), random(*window).abs()
    assert_forms_agree(
        lambda *a: torch.stack(nonlocal_sums(*a, patch, patchwise)),
        random(*shape),
        random(*shape),
        *settings,
    )


@pytest.mark.parametrize("shape", [(2, 3, 5, 7), (1, 2, 4, 3, 18), (1, 1, 1, 1)])
def test_depthwise_filters(shape):
    affine = random(shape[1], 3 ** (len(shape) - 2) + 1)
    assert_forms_agree(lambda x, affine: filter_channels(x, affine, 2), random(*shape), affine)


@pytest.mark.parametrize(
    "shape", [(3, 20, 36), pytest.param((1, 4, 10, 18), marks=pytest.mark.thorough)]
)
def test_learned_shrinkage_whose_coarse_scales_are_too_narrow_for_the_kernels(shape):
    module, x = (
        td.LearnedShrinkage(learnable=True, spatial_dims=len(shape) - 1).double(),
        random(*shape),
    )

    def gradients():
        return torch.autograd.grad(
            module(x).square().sum(), list(module.parameters()), allow_unused=True
        )

    with definitions():
        expected = gradients()
    torch.testing.assert_close(gradients(), expected)
