"""Images in physical units, and fill values that nobody declared."""

import warnings

import dask.array as da
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchdenoise as td
from tests.catalogue import MODULES, PSF, QUICK_VOLUMES, VOLUMES
from tests.support import assert_alike, close, noisy, photograph, plain, shaken
from torchdenoise.ops.magnitudes import two_largest_magnitudes

FILL = 9.96921e36
every = pytest.mark.parametrize(
    "make",
    [
        pytest.param(
            make, id=n, marks=[pytest.mark.thorough] * (n in VOLUMES.keys() - QUICK_VOLUMES)
        )
        for n, make in (MODULES | VOLUMES).items()
    ],
)


def at_any_scale(test):
    test = given(scale=st.floats(-30, 30).map(lambda exponent: 10**exponent))(test)
    return settings(max_examples=4)(example(scale=1e-30)(example(scale=1e30)(test)))


def images_for(module):
    torch.manual_seed(0)
    return noisy(2, 3, *(4, 20, 22)[-module.spatial_dims :])


def with_warnings(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), [str(warning.message) for warning in caught]


@every
@at_any_scale
def test_a_module_gives_the_same_result_at_any_scale(make, scale):
    x = images_for(module := make())
    assert_alike(module(scale * x) / scale, module(x), 0.1)
    assert_alike(module(scale * x, 0.1 * scale) / scale, module(x, 0.1), 0.1)


@every
@pytest.mark.parametrize("scale", [2.0**-90, 2.0**90])
def test_the_gradients_and_the_form_for_a_gpu_are_the_same(make, scale):
    x = images_for(module := make(learnable=True)).requires_grad_()

    def outcome(scale):
        result = module(scale * x, 0.1 * scale) / scale
        leaves = [x, *module.parameters()]
        grads = torch.autograd.grad(result.square().sum(), leaves, materialize_grads=True)
        return torch.cat([value.flatten() for value in (result, *grads)])

    with plain():
        actual, expected = outcome(scale), outcome(1)
    assert (actual - expected).norm() < 2e-3 * expected.norm()


@at_any_scale
@pytest.mark.parametrize("noise", ["auto", "speckle", "rician"])
def test_denoise_and_analyze_at_any_scale(noise, scale):
    x = td.add_noise(photograph(64, 64) + 0.5, 0.1, seed=0)
    results = [with_warnings(td.denoise, factor * x, noise=noise) for factor in (scale, 1)]
    assert_alike(results[0][0] / scale, results[1][0], 0.1)
    assert len(results[0][1]) == len(results[1][1])
    found, expected = td.analyze(scale * x, noise=noise), td.analyze(x, noise=noise)
    unit = 1 if noise == "speckle" else scale
    assert found.noise == expected.noise
    assert found.sigma / unit == pytest.approx(expected.sigma, rel=1e-3)
    close(found.profile.sigma / unit, expected.profile.sigma, 1e-4)


@at_any_scale
def test_deconvolve_at_any_scale(scale):
    y, _, psf = shaken(side=64)
    results = [with_warnings(td.deconvolve, factor * y, psf) for factor in (scale, 1)]
    assert_alike(results[0][0] / scale, results[1][0], 0.05)
    assert results[0][1] == results[1][1]


@pytest.mark.thorough
@pytest.mark.parametrize("scale", [2.0**-90, 2.0**90])
def test_blind_deconvolution_at_any_scale(scale):
    y, _, _ = shaken()
    assert_alike(td.deconvolve(scale * y) / scale, td.deconvolve(y), 0.05)


@pytest.mark.parametrize("scale", [2.0**-90, 2.0**90])
def test_what_else_is_in_the_units_of_the_image(scale):
    x, auto = noisy(1, 3, 40, 40).abs(), td.AutoDenoiser()
    z = torch.complex(x, x.flip(-1))

    def results(a):
        stabilised = td.VarianceStabilized(td.LocalWiener(), gain=0.01 * a, read_noise=0.05 * a)
        yield stabilised(a * x)
        yield td.RichardsonLucy(PSF, 3, background=0.1 * a)(a * x)
        yield td.MixedPriorBayes()(a * x, auto.noise_profile(a * x))
        yield td.WienerDeconvolution(PSF).noise_profile(a * x).scales
        yield td.MixedPriorBayes()(a * z).abs()
        yield td.estimate_sigma(a * z)
        yield a * td.ModifiedWiener().edge_map(a * x)
        yield torch.tensor(td.denoise(da.from_array((a * x).numpy(), 24), a * 0.1).compute())

    for actual, expected in zip(results(scale), results(1.0), strict=True):
        close(actual / scale, expected, 1e-4)


def test_each_image_and_each_independent_channel_has_its_own_scale(both_forms):
    x, module = noisy(2, 2, 24, 24), td.LocalWiener()
    scales = torch.tensor([[1e-25, 1], [1e25, 1e-12]])[..., None, None]
    close(module(scales * x) / scales, module(x))
    assert torch.equal(module(scales * x, 0), scales * x)
    assert module(1e-25 * x, 0.1).isfinite().all()


def test_a_formula_of_the_user_gets_the_values_as_they_are():
    class Clip(td.Denoiser):
        def residual(self, x, sigma):
            return x - x.clamp(max=2.0**-70)

    x = 2.0**-70 * torch.tensor([[0.5, 3.0]])
    close(Clip()(x) * 2.0**70, [[0.5, 1]], 0)


@every
def test_a_fill_value_harms_no_distant_pixel(make):
    x = images_for(module := make())
    filled = x.clone()
    filled[..., :2, :2] = FILL
    result = module(filled)
    assert result.isfinite().all() and (result - module(x))[..., 8:, 8:].std() < 0.05


@pytest.mark.parametrize(("scale", "fill"), [(1, 1e20), (1, -3.4e38), (1e-19, -999)])
@pytest.mark.parametrize("restore", [td.denoise, lambda x, **o: td.deconvolve(x, PSF, **o)])
def test_the_functions_warn_of_a_fill_value_and_treat_it_as_nodata(restore, scale, fill):
    x = scale * noisy(48, 48)
    x[:30, :40] = fill
    result, said = with_warnings(restore, x)
    expected, otherwise = with_warnings(restore, x, nodata=fill)
    assert torch.equal(result, expected) and (result[:30, :40] == fill).all()
    assert f"{fill:g}" in said[0] and "nodata" in said[0] and said[1:] == otherwise


@pytest.mark.parametrize("fill", [1e20, 3.4e38])
def test_a_chunk_may_hold_nothing_but_the_fill_value(fill):
    x = noisy(3, 64, 400).repeat(1, 1, 3).numpy()
    x[..., 300:] = fill
    result, said = with_warnings(lambda: td.denoise(da.from_array(x, (3, 64, 200)), 0.1).compute())
    assert "nodata" in said[0] and (result[..., 300:] == x[..., 300:]).all()
    close(torch.tensor(result[..., :250]), td.denoise(x, 0.1, nodata=fill)[..., :250], 0.02)


def test_many_huge_values_give_a_warning():
    x = noisy(48, 48)
    x[:4, :4] = 1e30 * (1 + torch.rand(4, 4))
    result, said = with_warnings(td.denoise, x)
    assert result.isfinite().all() and "too far below the largest" in said[0]


def test_ordinary_images_have_no_fill_value():
    """Binary, sparse and clipped images, and one with values that are rounding errors."""
    x = noisy(32, 32)
    images = (x > 0.5).float(), 1e6 * (x > 0.9) + x, x.clamp(0, 0.6), x.where(x > 0.4, 1e-17 * x)
    assert all(td.analyze(image).missing == 0 for image in images)


def test_saturated_activations_are_no_fill_value_where_sigma_is_given():
    x, module = (60 * (noisy(32, 32) > 0.5) - 30.0).sigmoid(), td.LocalWiener()
    close(module(x, 0.3), module(x.round(), 0.3))


def test_an_impulse_of_any_size_is_removed():
    x = noisy(24, 24, sigma=0.02)
    hit = x.clone()
    hit[9, 9] = 1e30
    for module in (td.MedianFilter(), td.ImpulseFilter()):
        assert (module(hit) - x)[9, 9].abs() < 0.2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(3, 1), (2, 3, 5000), (1, 300_001)])
def test_the_two_largest_magnitudes(shape, dtype, both_forms, three_threads):
    values = (5 * torch.randn(shape, dtype=dtype)).round()
    values[..., 1::7], values[..., 2::11] = torch.nan, -torch.inf
    rows = values.reshape(-1, shape[-1]).abs().numpy()
    expected = [[*np.unique(row[np.isfinite(row)])[::-1], 0][:2] for row in rows]
    close(two_largest_magnitudes(values).reshape(-1, 2), np.array(expected), 0)
