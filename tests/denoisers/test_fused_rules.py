"""The kernels that fuse a method's whole rule, against their reference implementations."""

import pytest
import torch

import torchdenoise as td
from tests.support import assert_forms_agree, close, definitions, random
from torchdenoise.deblur.common.boundary import boundary_update
from torchdenoise.deblur.common.fourier import filtered, laplacian, power, transfer_function
from torchdenoise.deblur.forward import band_variances
from torchdenoise.denoisers.learned import stage_kernel
from torchdenoise.denoisers.learned.stage import StageInput
from torchdenoise.denoisers.mixed_prior import mixed_prior_residual
from torchdenoise.denoisers.sigma_filter import sigma_filter_residual


@pytest.mark.parametrize(
    ("cascade", "index", "size"),
    [
        ("luminance", 0, (2, 2)),
        ("luminance", 1, (50, 230)),
        ("chroma", 1, (44, 130)),
        pytest.param("volume", 0, (22, 24, 40), marks=pytest.mark.thorough),
        ("volume", 1, (20, 18, 6)),
    ],
)
def test_stage_kernel_matches_reference(cascade, index, size, monkeypatch, three_threads):
    monkeypatch.setattr(stage_kernel, "_MAX_BOX", {2: (1, 14, 64), 3: (9, 9, 16)})
    stage = getattr(td.LearnedShrinkage(spatial_dims=3), cascade).scales[0][index]
    blocks = [side // 2 + stage.analysis.shape[-1] // 2 for side in size]
    noisy, noise, guide = torch.randn(3, 2, 1, *size)
    spectrum = 0.5 + torch.rand(2, *blocks[:-2], 4, 3)
    inputs = StageInput(noisy, 0.5 + torch.rand(2, 1, *blocks), spectrum, guide)
    arguments = inputs, noise / 2, torch.randn(2, len(stage.gate), *blocks)
    with definitions():
        expected = stage(*arguments)
    torch.testing.assert_close(stage(*arguments), expected, atol=3e-5, rtol=0)


@pytest.mark.parametrize(
    ("size", "padded_size"), [((9, 12), (16, 20)), ((70, 31), (105, 45)), ((1, 1), (14, 9))]
)
def test_boundary_update_kernel_matches_reference(size, padded_size):
    y = random(2, 2, *padded_size)
    psf_power = power(transfer_function(td.psf.motion(5, 30).double()[None, None], y))
    penalty = random(2, 2, 1, 1).abs() * laplacian(y) / 50
    with definitions():
        expected = boundary_update(y, size, psf_power, penalty)
    assert expected.abs().max() > 0.1
    close(boundary_update(y, size, psf_power, penalty), expected, 1e-8)


@pytest.mark.parametrize("size", [(32, 45), (17, 16, 20)])
def test_noise_in_bands_is_the_energy_of_the_impulse_response(size):
    impulse, axes = torch.zeros(1, 1, *size, dtype=torch.float64), list(range(-len(size), 0))
    impulse.view(-1)[0] = 1
    response = torch.fft.rfftn(random(1, 2, *size), dim=axes)
    swt = td.SWT("db2", 3, "periodization", spatial_dims=len(size))
    found = band_variances(swt, power(response), impulse.amax(axes, True), size)
    expected = [bands.square().sum(axes, True) for bands in swt(filtered(impulse, response))[1]]
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("size", "spacing", "parts"), [((9, 37), 1, 1), ((9, 37), 2, 2), ((4, 5, 18), 1, 1)]
)
def test_mixed_prior_kernel_matches_reference(size, spacing, parts):
    ones = [1] * len(size)
    sigma, critical = (
        0.5 + random(2, 1, 1, *ones).abs(),
        3 ** len(size) * (1 + random(3, *ones) / 9),
    )
    y = random(2, 1, 3, *size) * sigma
    assert_forms_agree(
        lambda *given: mixed_prior_residual(*given, 3, spacing, parts, False), y, sigma, critical
    )


@pytest.mark.parametrize(("size", "window"), [((9, 37), 3), ((2, 5), 7), ((3, 4, 17), (3, 1, 3))])
@pytest.mark.parametrize("is_map", [False, True])
def test_sigma_filter_kernel_matches_reference(size, window, is_map):
    limit = 0.5 + random(2, 1, *[side if is_map else 1 for side in size]).abs()
    assert_forms_agree(lambda x, t: sigma_filter_residual(x, t, window), random(2, 2, *size), limit)
