import numpy as np
import pytest
import pywt
import scipy.ndimage
import skimage.restoration
import torch

import torchdenoise as td
from tests.catalogue import PSF
from tests.support import close, data_folder, noisy, photograph, windows_of
from torchdenoise.deblur.vaguelette import block_entropy, competing_entropy

each_deblurrer = pytest.mark.parametrize(
    "kind",
    [td.WienerDeconvolution, td.ConstrainedLeastSquares, td.ForWaRD, td.VagueletteDeconvolution],
)


def blurred_crop(psf, sigma, size=128):
    """Crop a frame from a larger blurred scene, so that its borders hold light from outside."""
    scene, frame = photograph(size + 60, size + 60), (slice(30, -30),) * 2
    return td.add_noise(td.psf.blur(scene, psf)[frame], sigma, seed=0), scene[frame]


@each_deblurrer
def test_without_noise_an_invertible_blur_is_undone(kind):
    x = photograph(45, 45).double()
    close(kind(PSF, border="periodic")(td.psf.blur(x, PSF, "periodic"), 0), x, 1e-9)


@each_deblurrer
@pytest.mark.parametrize("psf", [td.psf.gaussian(1.5), td.psf.disk(3), td.psf.motion(11, 30)])
def test_real_blur_is_reduced_up_to_the_border(kind, psf):
    y, x = blurred_crop(psf, 0.005)
    result = kind(psf)(y)
    assert td.psnr(result, x) > td.psnr(y, x) + 2.5
    border = torch.ones_like(x, dtype=torch.bool)
    border[6:-6, 6:-6] = False
    assert (result - x)[border].norm() < (y - x)[border].norm()


@each_deblurrer
@pytest.mark.parametrize("psf", [td.psf.gaussian(1.5), [[0, 0, 1, 2, 3]]])
def test_a_ramp_does_not_ring(kind, psf):
    ramp = torch.linspace(0, 1, 84) + torch.linspace(0, 0.5, 84)[:, None]
    frame = (slice(10, -10),) * 2
    y = td.psf.blur(ramp, psf)[frame]
    for sigma in (None, 0.002):
        close(kind(psf)(y, sigma), ramp[frame], 1e-3)


@each_deblurrer
def test_camera_shake(kind):
    psf = np.loadtxt(data_folder() / "levin/kernel1.txt")
    y, x = blurred_crop(psf, 0.01)
    assert td.psnr(kind(psf)(y), x) > td.psnr(y, x) + 3


def test_least_squares_equals_scikit_image():
    y, psf = noisy(40, 45, dtype=torch.float64), np.array(PSF) / np.sum(PSF)
    expected = skimage.restoration.wiener(y.numpy(), psf, 0.125, clip=False)
    close(td.ConstrainedLeastSquares(PSF, 0.125, border="periodic")(y), expected, 1e-10)


def test_wiener_with_a_constant_equals_scikit_image_but_keeps_the_mean():
    y, psf = noisy(40, 45, dtype=torch.float64), np.array(PSF) / np.sum(PSF)
    expected = skimage.restoration.wiener(
        (y - y.mean()).numpy(), psf, 0.125, np.ones((1, 1)), clip=False
    )
    close(td.WienerDeconvolution(PSF, 0.125, border="periodic")(y) - y.mean(), expected, 1e-10)


@pytest.mark.parametrize("sigma", [0.002, 0.05])
def test_automatic_regularisation_is_as_good_as_an_oracle(sigma):
    psf = td.psf.gaussian(1.2)
    y, x = blurred_crop(psf, sigma)
    tuned = max(td.psnr(td.ConstrainedLeastSquares(psf, w)(y), x) for w in np.logspace(-4, 1, 16))
    assert td.psnr(td.ConstrainedLeastSquares(psf)(y), x) > tuned - 0.3
    assert td.psnr(td.VagueletteDeconvolution(psf)(y), x) > tuned
    assert td.psnr(td.ForWaRD(psf)(y), x) > tuned + 0.5


@each_deblurrer
def test_a_psf_for_each_channel_or_image(kind):
    x, psfs = noisy(3, 3, 20, 20), torch.rand(3, 3, 5)
    by_channel = torch.stack([kind(psfs[c])(x[:, c, None])[:, 0] for c in range(3)], 1)
    close(kind(psfs)(x), by_channel, 1e-3)
    close(kind(psfs[:, None])(x), torch.stack([kind(psfs[n])(x[n]) for n in range(3)]), 1e-3)
    with pytest.raises(ValueError, match=r"psf of shape \(3, 3, 5\)"):
        kind(psfs)(x[:, :2])


@each_deblurrer
def test_gradients_reach_the_psf(kind):
    x, psf = noisy(12, 12, dtype=torch.float64), torch.rand(3, 4, dtype=torch.float64)
    check = {"inputs": psf.requires_grad_(), "fast_mode": True, "eps": 1e-7}
    assert torch.autograd.gradcheck(lambda psf: kind(psf)(x, 0.05), **check)
    assert [name for name, _ in kind(torch.nn.Parameter(psf)).named_parameters()] == ["psf"]


@each_deblurrer
@pytest.mark.parametrize("psf", [[[1, -1]], [1, 2, 1], [[float("nan")]], "gaussian"])
def test_an_invalid_psf_raises(kind, psf):
    with pytest.raises((ValueError, TypeError), match="psf"):
        kind(psf)


@pytest.mark.parametrize("channels", [1, 3])
def test_plug_and_play_beats_forward(channels):
    psf = td.psf.motion(11, 30)
    y, x = (image.expand(channels, -1, -1) for image in blurred_crop(psf, 0, 96))
    y = td.add_noise(y, 0.01, seed=0)
    assert td.psnr(td.PlugAndPlayDeconvolution(psf)(y), x) > td.psnr(td.ForWaRD(psf)(y), x) + 1


def test_block_entropy_matches_its_formula_and_is_lowest_in_the_band_with_the_edge():
    high = torch.randn(3, 12, 12, dtype=torch.float64)
    high[0, 6] += 20
    entropy = block_entropy(high, high.new_ones(()), 1)[0]
    for at, values in windows_of(high[1].numpy(), 5):
        shares = values**2 / np.sum(values**2)
        assert entropy[1][at] + np.log(25) == pytest.approx(
            -np.sum(shares * np.log(shares)), abs=1e-3
        )
    lh, hl, _ = (entropy - competing_entropy(entropy))[:, 6]
    assert (lh < 0).all() and (hl > 0).all()


@pytest.mark.parametrize("kind", [td.ForWaRD, td.PlugAndPlayDeconvolution])
def test_near_zero_sigma_is_stable_at_any_scale(kind):
    psf = td.psf.gaussian(2)
    y, x = blurred_crop(psf, 0, 64)
    for scale, sigma in [(1, 1e-6), (1, 0), (65535, 0)]:
        assert td.psnr(kind(psf)(y * scale, sigma) / scale, x) > td.psnr(y, x) + 2


def test_fit_pairs_each_image_with_its_psf_and_needs_clean_images():
    psfs = torch.stack([td.psf.motion(9, angle) for angle in (0, 90)])[:, None]
    clean = photograph(48, 48).expand(2, 1, -1, -1)
    y = td.add_noise(td.psf.blur(clean, psfs), 0.01, seed=0)
    module = td.WienerDeconvolution(psfs, learnable=True)
    history = td.fit(module, y, clean, steps=8, seed=0, progress=False)
    assert max(history) < 1.2 * history[0]
    with pytest.raises(ValueError, match="needs clean images"):
        td.fit(module, y)


def test_vaguelette_equals_a_loop_from_the_papers_equations():
    """Equations 9 to 14 on two levels. The PSF is an impulse, so only the shrinkage acts."""
    x, sigma = noisy(16, 24, sigma=0.05, dtype=torch.float64), 0.05
    y, noise = (x - x.mean()).numpy(), sigma**2

    def windowed(band, window, spacing, function):
        found = [function(values) for _, values in windows_of(band, window, spacing)]
        return np.reshape(found, band.shape)

    def entropy(values):
        return -np.sum(values / values.sum() * np.log(values / values.sum()))

    levels = []
    for level, (low, bands) in enumerate(pywt.swt2(y, "db2", 2)[::-1]):
        spacing = 2**level
        v = np.maximum(windowed(low, 3, spacing, np.var) - noise, 0)
        squares = [d * d + 1e-6 * (np.mean(d * d) + noise) for d in bands]
        lh, hl, hh = (windowed(values, 5, spacing, entropy) for values in squares)
        kept, gains = [], []
        for d, values, lead in zip(
            bands, squares, [lh - hl, hl - lh, hh - np.maximum(lh, hl)], strict=True
        ):
            s = 2 * max(np.mean(d * d) / noise - 1, 0) / (v.mean() + 1e-3 * noise)
            alpha = 1 / (1 + s * v)
            noise_share = np.minimum(noise / windowed(values, 5, spacing, np.mean), 1)
            attenuation = np.where(lead > 0, np.exp(-3 * noise_share * lead), 1)
            gains.append(alpha * (1 - alpha) + (1 - alpha) * attenuation)
            kept.append(gains[-1] * d)
        if level == 0:
            share = 0.25 * (1 + 3 * np.mean(np.square(gains)))
            for index, axes in enumerate([[1], [0], [0, 1]]):  # Along each band's edges.
                blur = min(1, noise / np.mean(bands[index] ** 2))
                tap = blur / (1 + blur) / 3
                for axis in axes:
                    taps = [tap, 1 - 2 * tap, tap]
                    kept[index] = scipy.ndimage.convolve1d(kept[index], taps, axis, mode="wrap")
        levels.insert(0, tuple(kept))
    shrunk = pywt.iswt2([low, *levels], "db2")

    captured = {}

    class Probe(td.Deblurrer):
        def deconvolve(self, problem):
            captured["inverse"] = problem.wiener_filter(torch.tensor(share))[0, 0].numpy()
            return problem.y

    Probe([[1]], border="periodic")(x, sigma)
    expected = np.fft.irfft2(np.fft.rfft2(shrunk) * captured["inverse"]) + x.mean().item()
    options = {
        "entropy": 3,
        "regularization": 0.25,
        "wavelet": "db2",
        "levels": 2,
        "border": "periodic",
    }
    close(td.VagueletteDeconvolution([[1]], **options)(x, sigma), expected, 1e-7)


@pytest.mark.parametrize("kind", [td.ForWaRD, td.VagueletteDeconvolution])
def test_caution_is_an_alias_of_regularization(kind):
    x, old = noisy(16, 16), kind(PSF, caution=0.5, learnable=("caution",))
    new = kind(PSF, regularization=0.5, learnable=("regularization",))
    assert torch.equal(old(x), new(x)) and not torch.equal(old(x), kind(PSF)(x))
    assert [name for name, _ in new.named_parameters()] == ["settings.caution.shift"]
    old.caution, new.regularization = 2, 2
    assert old.regularization == new.caution == 2 and "caution=" not in repr(old)
