from concurrent.futures import ThreadPoolExecutor

import deepinv
import pytest
import torch
from kornia.augmentation import ImageSequential, RandomHorizontalFlip
from torch import nn

import torchdenoise as td
from tests.support import close, noisy, photograph


def test_trains_inside_nn_sequential_under_autocast():
    model = nn.Sequential(nn.Conv2d(3, 3, 1), td.ModifiedWiener(learnable=True), nn.Conv2d(3, 1, 3))
    with torch.autocast("cpu"):
        model(noisy(2, 3, 16, 16)).sum().backward()
    assert all(
        parameter.grad.isfinite().all() and parameter.grad.any() for parameter in model.parameters()
    )


def test_inside_kornia():
    layer, x = td.MixedPriorBayes(), noisy(2, 3, 32, 32)
    close(ImageSequential(layer, RandomHorizontalFlip(p=1.0))(x), layer(x).flip(-1))


@pytest.mark.parametrize(
    ("prior", "iteration", "weight"),
    [(deepinv.optim.PnP, "PGD", 1.0), (deepinv.optim.RED, "GD", 0.3)],
)
def test_as_a_deepinv_prior(prior, iteration, weight):
    clean = photograph(64, 64)[None, None]
    physics = deepinv.physics.Blur(td.psf.gaussian(1.2)[None, None], padding="circular")
    blurred = td.add_noise(physics.A(clean), 0.02, seed=0)
    solver = deepinv.optim.optim_builder(
        iteration,
        prior=prior(td.WaveletWiener(transform="swt")),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "lambda": weight, "g_param": 0.02},
        max_iter=15,
    )
    assert td.psnr(solver(blurred, physics), clean) > td.psnr(blurred, clean) + 1.5


def test_one_module_from_several_threads():
    layer, images = td.Pipeline(td.WaveletThreshold(), td.LocalWiener()), noisy(12, 3, 200, 200)
    with ThreadPoolExecutor(4) as pool:
        close(torch.stack(list(pool.map(layer, images))), layer(images))
