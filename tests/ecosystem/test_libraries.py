from concurrent.futures import ThreadPoolExecutor

import deepinv
import pytest
import torch
from kornia.augmentation import ImageSequential, RandomHorizontalFlip
from kornia.filters import MedianBlur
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


class Needy(nn.Module):
    """Must be told σ, and remembers what it saw."""

    def forward(self, x, noise_level):
        self.seen = x.detach().aminmax(), noise_level
        return td.LocalWiener()(x, noise_level)


FOREIGN = {
    "deepinv": lambda: deepinv.models.WaveletDenoiser(2, "db2"),
    "kornia": lambda: MedianBlur(3),
    "needy": Needy,
}
foreign = pytest.mark.parametrize("make", FOREIGN.values(), ids=FOREIGN)


@foreign
@pytest.mark.parametrize("sigma", [None, 0.1, [0.1, 0.1]])
@pytest.mark.parametrize(
    "wrap", [td.CycleSpin, td.VarianceStabilized, td.Pipeline, lambda m: td.Tiled(m, 32, halo=16)]
)
def test_wrappers_take_any_module(wrap, sigma, make):
    clean = photograph(64, 64).expand(2, 3, -1, -1)
    x = td.add_noise(clean, 0.1, seed=0)
    assert (td.psnr(wrap(make())(x, sigma), clean) > td.psnr(x, clean) + 2).all()


@foreign
def test_any_module_in_tiles_and_on_integers(make):
    module, x = make(), noisy(1, 1, 100, 90)
    expected = module(x) if isinstance(module, MedianBlur) else module(x, 0.05)
    sizes = []
    module.register_forward_hook(lambda _, inputs, __: sizes.append(max(inputs[0].shape)))
    close(td.Tiled(td.Pipeline(module), 32, halo=16)(x, 0.05), expected)
    assert max(sizes) <= 80
    assert td.Tiled(module, 32, halo=16)((x * 100).short(), 5).dtype == torch.int16


@foreign
def test_any_module_is_a_prior_for_plug_and_play_at_any_scale(make):
    psf, clean = td.psf.motion(9, 30), photograph(64, 64)
    y = td.add_noise(td.psf.blur(clean, psf), 0.01, seed=0)
    module = td.PlugAndPlayDeconvolution(psf, make())
    assert td.psnr(module(y), clean) > td.psnr(y, clean) + 2
    close((module(255 * y + 50) - 50) / 255, module(y), 5e-3)
    if isinstance(module.denoiser, Needy):
        assert module.denoiser.seen[0] == (0, 1) and 0.005 < module.denoiser.seen[1] < 0.1


def test_a_second_argument_that_is_not_sigma_is_left_alone():
    layer, x = nn.ConvTranspose2d(1, 1, 1), noisy(1, 1, 8, 8)
    close(td.Pipeline(layer)(x, 0.1), layer(x))
    compiled = torch.compile(Needy(), backend="eager")
    close(td.Pipeline(compiled)(x, 0.1), td.LocalWiener()(x, 0.1))
