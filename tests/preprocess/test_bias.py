import torch

import torchdenoise as td
from tests.support import close, photograph
from torchdenoise.preprocess.clipping import correct_clipping_bias
from torchdenoise.preprocess.tone_curve import correct_tone_curve_bias


def test_unclipping_inverts_the_mean_of_a_clipped_gaussian():
    truth = torch.linspace(0, 1, 41).expand(1, 1, 9, 41)
    draws = (truth + 0.15 * torch.randn(20000, 1, 1, 41)).clamp(0, 1)
    means, ones = draws.mean(0, keepdim=True), torch.ones(1, 1, 1, 1)
    flat = torch.ones(1, 1, 4), torch.ones(1, 1, 2), 0 * ones, ones, False, None
    profile = td.NoiseProfile(*flat, draws.std(0, keepdim=True), torch.tensor([[[0.0, 1.0]]]))
    assert (means - truth).abs().max() > 0.05
    close(correct_clipping_bias(means, profile.pixel_variance(means), profile), truth, 0.008)


def test_clipped_noise_leaves_no_grey_veil_and_photons_are_all_kept():
    clean = (photograph(192, 192) * 1.6 - 0.3).clamp(0, 1)
    x = td.add_noise(clean, 0.2, seed=0).clamp(0, 1)
    assert td.denoise(x)[clean == 0].mean() < 0.6 * x[clean == 0].mean()
    counts = torch.poisson(3 * clean)
    close(td.denoise(counts).sum() / counts.sum(), 1, 0.01)


def test_the_median_is_found_under_a_tone_curve():
    light = 0.2 + 0.06 * torch.randn(1, 1, 200, 200)
    x, truth = light.clamp(min=0) ** (1 / 2.2), 0.2 ** (1 / 2.2)
    ones, means = torch.ones(1, 1, 1, 1), x.mean().expand_as(x)
    profile = td.NoiseProfile(x.std().expand(1, 1, 4), torch.ones(1, 1, 2), 0 * ones, ones, False)
    variance = profile.pixel_variance(means)
    found = correct_tone_curve_bias(means, x, variance, profile._replace(toning=ones[0, 0])).mean()
    assert abs(found - truth) < 0.2 * abs(x.mean() - truth)
    assert correct_tone_curve_bias(means, x, variance, profile) is means


def test_a_dim_photograph_keeps_its_brightness():
    clean = 0.15 + 0.5 * td.psf.blur(photograph(192, 192), td.psf.gaussian(2)).expand(3, -1, -1)
    sites = torch.tensor([[0, 1], [1, 2]]).repeat(96, 96) == torch.arange(3)[:, None, None]
    raw = sites * (clean**2.2 + torch.randn(192, 192) * (0.015 * clean**2.2).sqrt())
    tent = [[1, 2, 1], [2, 4, 2], [1, 2, 1]]
    x = (td.psf.blur(raw, tent) / td.psf.blur(sites.float(), tent)).clamp(0, 1) ** (1 / 2.2)
    x = (255 * x).round() / 255
    assert abs((td.denoise(x) - clean).mean()) < 0.4 * abs((x - clean).mean())
