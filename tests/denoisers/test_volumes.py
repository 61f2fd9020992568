"""`spatial_dims=3`: each method against an independent reference, and the gain over 2-D."""

from functools import partial

import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.signal
import scipy.stats
import torch
from skimage import restoration
from torchvision import tv_tensors

import torchdenoise as td
from tests.catalogue import QUICK_VOLUMES, VOLUMES, in_3d
from tests.support import close, definitions, noisy, photograph, solids
from torchdenoise.base.measurements import Measurements
from torchdenoise.compose.tiled import obstacle_to_tiling
from torchdenoise.denoisers import learned_shrinkage
from torchdenoise.denoisers.learned.bands import band_energies, shrink_bands
from torchdenoise.denoisers.learned.merging import merge_slices
from torchdenoise.denoisers.learned.motion import flows_between

volumes = pytest.mark.parametrize(
    "make",
    [
        pytest.param(make, id=name, marks=[pytest.mark.thorough] * (name not in QUICK_VOLUMES))
        for name, make in VOLUMES.items()
    ],
)


def slice_by_slice(module, x, sigma=None):
    return module(x[:, None], sigma)[:, 0]


@pytest.mark.parametrize("window", [3, (3, 5, 5), (5, 1, 3), (1, 3, 3)])
def test_local_filters_equal_scipy(window, both_forms):
    x, sides = torch.randn(6, 9, 12, dtype=torch.float64), np.broadcast_to(window, 3)
    close(td.MedianFilter(window, spatial_dims=3)(x), scipy.ndimage.median_filter(x, sides), 0)
    padded = np.pad(x, 2, "symmetric")
    expected = scipy.signal.wiener(padded, sides, 0.64)[2:-2, 2:-2, 2:-2]
    close(td.LocalWiener(window, spatial_dims=3)(x, 0.8), expected, 1e-10)

    def mean_of_similar(values):
        return values[np.abs(values - values[len(values) // 2]) < 1.5].mean()

    expected = scipy.ndimage.generic_filter(x, mean_of_similar, sides)
    close(td.SigmaFilter(window, spatial_dims=3)(x, 0.5), expected, 1e-10)


def test_a_2d_window_may_have_one_size_per_axis():
    x = torch.randn(9, 12)
    close(td.MedianFilter((1, 5))(x), scipy.ndimage.median_filter(x, (1, 5)), 0)


def test_bayes_shrink_and_the_estimate_equal_scikit_image(both_forms):
    x = td.add_noise(solids(18, 21, 24).double(), 0.1, seed=0)
    options = {"wavelet": "db2", "wavelet_levels": 2, "rescale_sigma": True}
    expected = restoration.denoise_wavelet(x.numpy(), 0.1, **options)
    close(td.WaveletThreshold(wavelet="db2", levels=2, spatial_dims=3)(x, 0.1), expected, 1e-6)
    close(td.estimate_sigma(x, spatial_dims=3), [[[restoration.estimate_sigma(x.numpy())]]], 1e-6)


@pytest.mark.parametrize("window", [(1, 3, 5), 3])
def test_the_mixed_prior_equals_its_formula(window, both_forms):
    x = td.add_noise(solids(10, 12, 14).double(), 0.1, seed=0)
    module = td.MixedPriorBayes(wavelet="haar", levels=1, window=[window], spatial_dims=3)
    mean, count = partial(scipy.ndimage.uniform_filter, size=window), 27 if window == 3 else 15
    bands = pywt.dwtn(x.numpy(), "haar")
    for name in bands.keys() - {"aaa"}:
        y = bands[name]
        flags = count * mean(y * y) / 0.01 >= scipy.stats.chi2.isf(0.01, count)
        share = mean(flags * 1.0).round(9)
        total = np.maximum(mean(flags * y * y) / np.maximum(share, 1 / count), 0.01)
        bands[name] = y * share / (share + (1 - share) * 0.1 / total**0.5) * (1 - 0.01 / total)
    close(module(x, 0.1), pywt.idwtn(bands, "haar"), 1e-6)


@pytest.mark.parametrize("slices", [1, 2, 5])
@pytest.mark.parametrize("transform", [td.DWT, td.SWT])
def test_band_noise_levels_are_correct_for_a_thin_stack(transform, slices):
    x, basis = torch.randn(40, 1, slices, 32, 32), transform("db3", 2, "symmetric", spatial_dims=3)
    levels, _ = basis._decompose(td.Level(x, x.new_ones(1, 1, 1, 1, 1), x[0].numel(), 3))
    assert len(levels) == 2
    for level in levels:
        edge = 3 if transform is td.DWT else 15
        inner = level.values[..., edge:-edge, edge:-edge]
        close(inner.square().mean((0, 1, 4, 5)).sqrt(), level.sigma[0, 0, ..., 0, 0], 0.15)
    close(td.estimate_sigma(x, spatial_dims=3).mean(), td.estimate_sigma(x).mean(), 0.01)


def test_a_wavelet_rule_uses_a_per_slice_noise_profile():
    clean, levels = solids(24, 64, 64), torch.linspace(0.03, 0.15, 24)[:, None, None]
    x = td.add_noise(clean, levels, "correlated", width=0.8, seed=0)
    profile = td.AutoDenoiser(spatial_dims=3).noise_profile(x)
    close(profile.sigma[0, 0] / levels.flatten(), torch.ones(24), 0.3)
    module = td.MixedPriorBayes(spatial_dims=3)
    assert td.psnr(module(x, profile), clean) > td.psnr(module(x), clean) + 3
    close(td.Tiled(module, (8, 64, 64))(x, profile), module(x, profile), 1e-3)
    with pytest.raises(ValueError, match="24 slice"):
        module(x[:5], profile)
    slice_profile = td.AutoDenoiser().noise_profile(x[12])
    assert td.psnr(module(x, slice_profile)[12], clean[12]) > td.psnr(x[12], clean[12]) + 3


def test_a_stage_equals_its_formula_in_scipy_and_so_do_its_gradients():
    y, noise, guide = torch.randn(3, 1, 1, 4, 6, 18, dtype=torch.float64)
    filters, (a, k) = torch.randn(2, 7, 3, 3, 3).double(), torch.randn(2, 7).double()
    maps = torch.rand(3, 1, 7, 3, 4, 10, dtype=torch.float64)
    given = [v.clone().requires_grad_() for v in (y, noise, guide, *filters, a, k, *maps)]

    def outcome():
        results = shrink_bands(*given), *band_energies(given[0], given[2], given[3])
        return *results, *torch.autograd.grad(sum(r.sin().sum() for r in results), given)

    def band(image, taps):
        return scipy.signal.correlate(np.pad(image[0, 0], 2, "symmetric"), taps, "valid")

    ones, found = np.ones((3, 3, 3)), outcome()
    expected = scipy.signal.convolve(band(noise, ones), ones, "valid") / 27**2
    for b in range(7):
        q, d, g = (band(image, filters[0, b]) for image in (y, noise, guide))
        close(found[3][0, b], (q * g).reshape(3, 2, 4, 2, 10, 2).mean((1, 3, 5)), 1e-9)
        ratio, weight, guide_gain = np.kron(maps[:, 0, b], np.ones((2, 2, 2)))
        numerator = (1 + a[b].item()) * q + (1 + k[b].item()) * d - guide_gain * g
        removed = numerator / (1 + ratio + weight * q * q) - k[b].item() * d
        expected += scipy.signal.convolve(removed, filters[1, b], "valid") / 27
    close(found[0][0, 0], expected, 1e-9)
    with definitions():
        torch.testing.assert_close(found, outcome())


def pan(frames, speed):
    return torch.stack([photograph(64, 400)[:, k * speed :][:, :64] for k in range(frames)])


def test_flow_and_the_noise_variance_after_merging_are_correct():
    clean = torch.stack([photograph(96, 200, "ascent")[k:, 2 * k :][:80, :96] for k in range(7)])
    x, variance = td.add_noise(clean, 0.05, seed=0), torch.full((1, 1, 1, 1, 1), 0.05**2)
    forward, back = flows_between(x[:, None, None], variance.expand(7, -1, -1, -1, -1), 2)[1]
    close(
        torch.stack([forward[0, 0], -back[0, 0]]).flatten(2).median(2).values, [[-2, -4]] * 2, 0.5
    )
    mean, left = merge_slices(x[None, None], variance, torch.ones(1, 1, 1, 4, 1), False)
    assert 0.9 < ((mean[0, 0] - clean).square() / left).mean() < 1.6 and left.mean() < variance / 3
    repeated = x[:1].expand_as(x)[None, None]
    _, left = merge_slices(repeated, variance, torch.ones(1, 1, 1, 4, 1), False)
    close(left / variance, torch.ones_like(repeated))


def pages():
    names = "camera", "ascent", "aero"
    return torch.stack(
        [photograph(64, 300, n)[:, k:][:, :64] for k in (0, 100, 200) for n in names]
    )


STACKS = {
    "solids": (lambda: solids(16, 64, 64), 2.0),
    "still": (lambda: pan(12, 0), 2.0),
    "pan": (lambda: pan(12, 1), 0.8),
    "two slices": (lambda: solids(16, 64, 64)[7:9], 0.3),
    "three slices": (lambda: pan(3, 1), 0.2),
    "coarse spacing": (lambda: solids(64, 64, 64)[::8], 0),
    "fast pan": (lambda: pan(8, 12), -0.03),
    "unrelated pages": (pages, -0.03),
}


@pytest.mark.parametrize("name", STACKS)
@pytest.mark.parametrize(
    "kind", [td.LearnedShrinkage, pytest.param(td.AutoDenoiser, marks=pytest.mark.thorough)]
)
def test_3d_denoising_is_no_worse_than_slice_by_slice(kind, name):
    make, gain = STACKS[name]
    x = td.add_noise(clean := make(), 0.1, seed=0)
    assert (
        td.psnr(kind(spatial_dims=3)(x), clean) > td.psnr(slice_by_slice(kind(), x), clean) + gain
    )


def test_frames_next_to_a_cut_improve_and_an_isolated_frame_is_barely_worse():
    x = td.add_noise(clean := torch.cat([pan(5, 0), pages()[1:2], pan(4, 0).mT]), 0.1, seed=0)
    across, alone = td.denoise(x, spatial_dims=3), slice_by_slice(td.denoise, x)
    gains = td.psnr(across[:, None], clean[:, None]) - td.psnr(alone[:, None], clean[:, None])
    assert gains[5] > -0.2 and gains[:5].min() > 2 and gains[6:].min() > 2


def test_a_single_slice_equals_the_2d_result():
    x = noisy(3, 24, 24)
    close(td.denoise(x[:, None], spatial_dims=3)[:, 0], td.denoise(x))


def test_automatic_3d_tiling_does_not_change_the_result(monkeypatch):
    x, module = noisy(100, 16, 20), td.LearnedShrinkage(spatial_dims=3)
    whole, transposed = module(x), module(x.transpose(0, 2))
    monkeypatch.setattr(learned_shrinkage, "_VOXELS", 70 * 16 * 20)
    assert len(module._plan(x[None, None], Measurements(None, "independent"))) > 1
    close(module(x), whole, 1e-4)
    close(module(x.transpose(0, 2)), transposed, 1e-4)


def test_tiling_within_slices_does_not_change_a_video_with_motion(monkeypatch):
    clean = torch.stack(
        [photograph(32, 512, "ascent").repeat(1, 2)[:, k:][:, :1000] for k in range(4)]
    )
    x, module = td.add_noise(clean, 0.1, seed=0), td.LearnedShrinkage(spatial_dims=3)
    whole = module(x)
    monkeypatch.setattr(learned_shrinkage, "_SLICE_TILE", 400)
    close(module(x), whole, 1e-4)


@volumes
def test_tiling_and_saving_preserve_the_result(make, tmp_path):
    module, x = make(), td.add_noise(solids(70, 20, 50), 0.05, seed=0)
    expected = module(x)
    if obstacle_to_tiling(module) is None:
        close(td.Tiled(module, 24)(x), expected, 0.05 if isinstance(module, td.Deblurrer) else 1e-4)
    td.save(module, tmp_path / "m.safetensors")
    close(td.load(tmp_path / "m.safetensors")(x[:6]), module(x[:6]), 0)


@pytest.mark.parametrize("loss", ["supervised", "sure", "blind-spot"])
def test_fit_tunes_a_module_on_volumes(loss):
    x = td.add_noise(clean := solids(16, 32, 32), 0.1, seed=0)
    module = td.LocalWiener(3, sigma=0.03, learnable=True, spatial_dims=3)
    before, truth = td.psnr(module(x), clean), [clean] if loss == "supervised" else None
    td.fit(module, [x], truth, loss=loss, steps=30, crop=30, seed=0, progress=False)
    assert td.psnr(module(x), clean) > before + 4


def test_video_axes_and_a_third_party_3d_module():
    module, video = td.LocalWiener(3, spatial_dims=3), noisy(6, 3, 8, 8)
    expected = module(video.transpose(0, 1)).transpose(0, 1)
    close(td.transforms.Denoise(module)(tv_tensors.Video(video)), expected)
    pool = torch.nn.MaxPool3d(3, 1, 1)
    close(td.Tiled(pool, 4, 1, spatial_dims=3)(video), pool(video), 0)


def test_denoise_takes_arrays_with_channels_last_and_missing_pixels():
    clean = solids(8, 32, 32)[..., None] * torch.tensor([1, 0.8, 0.6])
    x = (clean + 0.1 * torch.randn_like(clean)).numpy()
    x[3, 4:8, 4:8] = x[6] = np.nan
    result = td.denoise(x, channel_axis=-1, spatial_dims=3)
    assert np.array_equal(np.isnan(result), np.isnan(x))
    assert np.nanstd(result - clean.numpy()) < 0.025


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (in_3d(td.DirichletAdaptiveFilter), "two-dimensional"),
        (in_3d(td.VagueletteDeconvolution, torch.ones(3, 3, 3)), "two-dimensional"),
        (in_3d(td.MixedPriorBayes, transform="dtcwt"), "two-dimensional"),
        (partial(td.LocalWiener, spatial_dims=4), "from 2 to 3"),
        (in_3d(td.LocalWiener, (3, 3)), "3 for the axes"),
        (in_3d(td.WienerDeconvolution, torch.ones(3, 3)), "d, h, w"),
        (in_3d(td.Tiled, td.LocalWiener()), "spatial_dims=3"),
        (partial(td.Pipeline, td.LocalWiener(spatial_dims=3), td.MedianFilter()), "spatial_dims=3"),
        (lambda: td.denoise(torch.rand(8, 8), spatial_dims=3), "D, H, W"),
        (lambda: td.ForWaRD(torch.ones(3, 3, 3))(torch.rand(9, 8, 8)), "spatial_dims=3"),
        (lambda: setattr(td.LocalWiener(), "spatial_dims", 3), "Make a new one"),
    ],
)
def test_unsupported_uses_raise_clear_errors(make, message):
    with pytest.raises((ValueError, AttributeError), match=message):
        make()


@pytest.mark.parametrize("share", [0.25, 0.5])
def test_a_fixed_pattern_does_not_make_a_volume_worse_than_its_slices(share):
    clean = photograph(96, 96).expand(10, -1, -1)
    noise = share**0.5 * torch.randn(96, 96) + (1 - share) ** 0.5 * torch.randn(clean.shape)
    x = clean + 0.08 * noise
    together = td.LearnedShrinkage(spatial_dims=3)(x, 0.08)
    apart = td.LearnedShrinkage()(x[:, None], 0.08)[:, 0]
    assert (together - clean).norm() < 1.01 * (apart - clean).norm()


@pytest.mark.parametrize(("shared", "stated", "left"), [(0, 1.25, (0, 0.3)), (0.3, 1, (0.35, 0.6))])
def test_noise_that_slices_share_is_told_from_a_sigma_that_is_too_high(shared, stated, left):
    noise = (1 - shared) ** 0.5 * torch.randn(7, 64, 64) + shared**0.5 * torch.randn(64, 64)
    x, variance = photograph(64, 64, "ascent") + 0.1 * noise, torch.full([1] * 5, stated**2 / 100)
    _, remaining = merge_slices(x[None, None], variance, torch.ones(1, 1, 1, 4, 1), False)
    assert left[0] < (remaining / variance).mean() < left[1]
