import cmath
from functools import partial

import dask.array as da
import numpy as np
import pytest
import pywt
import torch
from scipy.stats import chi2

import torchdenoise as td
from tests.catalogue import DENOISERS, PSF, VOLUME_DENOISERS
from tests.support import assert_alike, close, photograph
from torchdenoise.denoisers.mixed_prior import _for_twice_the_freedom

ROWS, COLUMNS = torch.meshgrid(torch.arange(96.0), torch.arange(96.0), indexing="ij")
CLEAN = torch.polar(0.2 + photograph(96, 96), 0.1 * ROWS + 0.001 * COLUMNS**2)
TURN = cmath.exp(0.8j)
RULES = {
    name: make
    for name, make in (DENOISERS | VOLUME_DENOISERS).items()
    if isinstance(make(), td.WaveletDenoiser)
}
LINEAR = td.WienerDeconvolution, td.ConstrainedLeastSquares


def with_noise(clean, sigma=0.1):
    return clean + sigma * torch.complex(torch.randn(clean.shape), torch.randn(clean.shape))


def error(result, clean=CLEAN):
    return float((result - clean).abs().square().mean().sqrt())


def blurred(x, psf):
    return torch.complex(td.psf.blur(x.real, psf), td.psf.blur(x.imag, psf))


def test_sigma_is_that_of_each_part():
    x = with_noise(CLEAN, 0.3)
    close(td.estimate_sigma(x), [[0.3]], 0.015)
    assert td.analyze(x).sigma == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("mode", ["soft", "garrote"])
def test_thresholding_shrinks_the_magnitude_as_pywavelets_does(mode):
    x = with_noise(CLEAN).to(torch.complex128)
    low, *details = pywt.wavedec2(x.numpy(), "db2", "symmetric", 2)
    # The threshold applies to the root mean square of the two parts.
    shrunk = [[pywt.threshold(band, 0.15 * 2**0.5, mode) for band in bands] for bands in details]
    expected = pywt.waverec2([low, *map(tuple, shrunk)], "db2", "symmetric")
    result = td.WaveletThreshold(1.5, mode, wavelet="db2", levels=2)(x, 0.1)
    assert np.abs(result.numpy() - expected).max() < 1e-6


@pytest.mark.parametrize("name", RULES)
def test_a_global_phase_passes_through_each_wavelet_rule(name):
    module = RULES[name]()
    clean = CLEAN[:48, :48].expand(3, *[8] * (module.spatial_dims - 2), -1, -1)
    x = with_noise(clean).to(torch.complex128)
    result = module(x)
    assert result.dtype == x.dtype and error(result, clean) < 1.1 * error(x, clean)
    assert error(module(TURN * x), TURN * result) < 1e-9


def test_the_mixed_prior_keeps_its_significance_level():
    critical = _for_twice_the_freedom(torch.tensor(chi2.isf(0.01, 25)), 25)
    assert chi2.sf(2 * float(critical), 50) == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("make", LINEAR)
@pytest.mark.parametrize("border", ["unknown", "periodic"])
def test_a_linear_deblurrer_gives_both_parts_one_filter(make, border):
    psf = td.psf.disk(2)
    x, module = with_noise(blurred(CLEAN, psf), 0.005), make(psf, border=border)
    result, inside = module(x), (slice(12, -12),) * 2
    assert error(result[inside], CLEAN[inside]) < 0.8 * error(x[inside], CLEAN[inside])
    assert error(module(TURN * x), TURN * result) < (1e-5 if border == "periodic" else 2e-3)


@pytest.mark.parametrize(
    "make",
    [
        td.LearnedShrinkage,
        td.AutoDenoiser,
        td.BivariateShrink,
        partial(td.WienerDeconvolution, PSF),
        lambda: td.CycleSpin(td.WaveletThreshold(), 2),
        lambda: td.Pipeline(td.WaveletWiener()),
    ],
)
def test_gradients_tiles_and_the_forms_of_sigma(make):
    module, x = make(), with_noise(CLEAN[:40].expand(2, 3, -1, -1)).requires_grad_()
    for sigma in (None, torch.full((3, 1, 1), 0.1), td.AutoDenoiser().noise_profile(x)):
        result = module(x, sigma)
        assert result.dtype == x.dtype and result.shape == x.shape
        assert torch.autograd.grad(result.abs().sum(), x)[0].isfinite().all()
    assert error(td.Tiled(module, 64, halo=32)(x.detach()), module(x.detach())) < 0.01


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("denoiser", [td.LearnedShrinkage, td.TotalVariation])
def test_denoise_keeps_the_kind_of_array_and_missing_values(denoiser, dims):
    clean = CLEAN.expand(*[4] * (dims - 2), -1, -1)
    x, options = with_noise(clean).numpy(), {"denoiser": denoiser(spatial_dims=dims)}
    x[..., 5, 5], x[..., 9, 9] = np.nan, 0
    run = partial(td.denoise, nodata=0, spatial_dims=dims, **options)
    result = run(x)
    assert result.dtype == x.dtype and (result[..., 9, 9] == 0).all()
    assert np.array_equal(np.isnan(result), np.isnan(x))
    assert error(torch.tensor(result)[..., 10:, :], clean[..., 10:, :]) < 0.08
    lazy = run(da.from_array(x, 48)).compute()
    assert_alike(*[torch.tensor(np.nan_to_num(v)).abs() for v in (lazy, result)], 0.05)


def test_what_cannot_take_complex_values_says_so():
    x = with_noise(CLEAN)
    for module in (td.MedianFilter(), td.RichardsonLucy(PSF), td.Pipeline(td.NonLocalMeans())):
        with pytest.raises(TypeError, match=r"takes only real images.*complex64"):
            module(x)
    with pytest.raises(ValueError, match="'rician' is for real images"):
        td.denoise(x, noise="rician")
    with pytest.raises(ValueError, match="complex image can only be treated as independent"):
        td.denoise(x.expand(3, -1, -1), color="rgb")


def test_npy_files(cli, tmp_path):
    np.save(source := tmp_path / "a.npy", x := with_noise(CLEAN).numpy())
    assert cli("run", source, "-o", tmp_path / "b.npy", "--verbose")[0] == 0
    assert np.array_equal(np.load(tmp_path / "b.npy"), td.denoise(x))
    assert cli("estimate", source)[0] == 0
    options = "--psf", "gaussian:1", "--method", "wiener"
    assert cli("deblur", source, "-o", tmp_path / "c.npy", *options)[0] == 0
    assert np.load(tmp_path / "c.npy").dtype == np.complex64
    for name in ("d.png", "d.tif"):
        code, *messages = cli("run", source, "-o", tmp_path / name)
        assert code != 0 and "complex" in "".join(messages) and not (tmp_path / name).exists()
