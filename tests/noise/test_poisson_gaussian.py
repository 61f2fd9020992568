import pytest
import torch

import torchdenoise as td
from tests.support import close, photograph
from torchdenoise.noise.poisson_gaussian import (
    anscombe,
    fit_poisson_gaussian,
    inverse_anscombe,
    inverse_anscombe_bias,
)


@pytest.mark.parametrize(("photons", "read"), [(0.5, 0), (2, 0), (5, 2), (100, 3)])
def test_the_transform_is_anscombes_and_its_inverse_is_unbiased(photons, read):
    x = torch.poisson(torch.full((400_000,), float(photons))).double() + read * torch.randn(400_000)
    unit = torch.tensor(photons + read**2 + 3 / 8).double().sqrt()
    line = 1 / unit, 0.0025
    z = anscombe((x - photons) / unit, *line)
    inside = x + read**2 > 0
    close(z[inside], 2 * (x[inside] + 3 / 8 + read**2).sqrt() - 2 * unit, 1e-9)
    close(inverse_anscombe(z, *line) * unit + photons, x, 1e-9)
    error = (inverse_anscombe(z.mean(), *line) + inverse_anscombe_bias(z.mean(), *line)) * unit
    assert abs(error) < 0.05  # The algebraic inverse is off by up to 0.25.


@pytest.mark.parametrize("gain", [0, 0.02])
def test_gain_and_noise_are_estimated(gain):
    clean = td.psf.blur(photograph(400, 400), td.psf.gaussian(1))  # Else grass looks like noise.
    x = td.add_noise(clean, 0.05, "poisson-gaussian", gain=gain, seed=0)
    variance, slope = fit_poisson_gaussian(x[None, None])
    assert slope.item() == pytest.approx(gain, abs=0.002)
    assert variance.item() == pytest.approx(gain * clean.mean().item() + 0.05**2, rel=0.12)
