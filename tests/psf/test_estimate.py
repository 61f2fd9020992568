"""Blind estimation of a PSF."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import torch

import torchdenoise as td
from tests.support import close, photograph, psf_similarity, shaken
from torchdenoise.deblur.blind import regions
from torchdenoise.deblur.blind.steps import least_squares_psf
from torchdenoise.deblur.blind.support import centred, pruned


@pytest.mark.parametrize("shape", ["hook", "line", "disk"])
def test_shake_and_defocus_are_recovered(shape):
    y, _, psf = shaken({"hook": None, "line": td.psf.motion(11, 60), "disk": td.psf.disk(3)}[shape])
    estimate = td.psf.estimate(y)
    assert psf_similarity(estimate, psf) > 0.9
    assert estimate.min() >= 0 and len(estimate) <= len(psf) + 6
    close(estimate.sum(), 1)


def test_the_psf_is_for_convolution_and_not_correlation():
    y, _, psf = shaken()
    estimate = td.psf.estimate(y)
    assert psf_similarity(estimate, psf) > psf_similarity(estimate, psf.flip(0, 1)) + 0.15


@pytest.mark.parametrize("fault", ["noise", "saturation", "missing", "fill"])
def test_it_is_recovered_from_a_damaged_image(fault):
    y, _, psf = shaken(sigma=0.04 if fault == "noise" else 0.004)
    if fault == "saturation":
        y = y.clamp(max=float(y.quantile(0.95)))
    elif fault != "noise":
        y[:25], y[:, :12] = (torch.nan, torch.nan) if fault == "missing" else (0, 0)
    assert psf_similarity(td.psf.estimate(y), psf) > 0.75


def test_the_units_and_the_kind_of_array_do_not_matter():
    y = shaken()[0]
    colours = (3000 * y + 500).double().numpy()[..., None].repeat(3, 2)
    assert psf_similarity(td.psf.estimate(colours, channel_axis=-1), td.psf.estimate(y)) > 0.98


def test_each_image_of_a_batch_gets_its_own_psf_of_the_given_size():
    psfs = [td.psf.motion(7, angle) for angle in (20, 110)]
    estimates = td.psf.estimate(torch.stack([shaken(psf)[0] for psf in psfs])[:, None], size=12)
    assert estimates.shape == (2, 1, 12, 12)
    for estimate, psf in zip(estimates[:, 0], psfs, strict=True):
        assert psf_similarity(estimate, psf) > 0.85
        close(torch.tensor(scipy.ndimage.center_of_mass(estimate.numpy())), [6, 6], 0.6)


@pytest.mark.parametrize("size", [(1, 1), (2, 40), (9, 9), (40, 40)])
@pytest.mark.parametrize("value", [0.5, torch.nan, None])
def test_an_image_without_edges_gives_a_valid_psf(size, value):
    estimate = td.psf.estimate(torch.rand(size) if value is None else torch.full(size, value))
    close(estimate.sum(), 1)
    assert value is None or estimate.shape == (1, 1)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="size must be"):
        td.psf.estimate(photograph(), size=0)
    with pytest.raises(TypeError, match="only from a real image"):
        td.psf.estimate(photograph() + 0j)


def test_the_regions_of_a_large_image_are_those_with_corners():
    image = torch.rand(1000, 1).expand(1000, 1000).clone()  # Its edges have only one direction.
    image[640:768, 256:384] = photograph()
    crops, _ = regions._best_regions(image[None, None], torch.ones(1, 1, 1000, 1000), 128)
    assert len(crops) == 3 and (crops[0].diff(dim=-1) != 0).float().mean() > 0.4


def test_the_psf_step_solves_non_negative_least_squares():
    edges, observed = torch.randn(2, 1, 1, 16, 16, dtype=torch.float64)
    observed = observed + 3 * td.psf.blur(edges, td.psf.motion(4, 45), "periodic")
    shifts = [(i, j) for i in range(-2, 3) for j in range(-2, 3)]
    matrix = np.stack([np.roll(edges[0, 0], shift, (0, 1)).ravel() for shift in shifts], 1)
    expected = scipy.optimize.nnls(matrix, observed.flatten())[0].reshape(5, 5)
    close(least_squares_psf(edges, observed, torch.ones(5, 5).double(), 0), expected, 1e-3)


def test_faint_and_isolated_entries_are_pruned_and_the_rest_is_centred():
    psf = torch.zeros(15, 15)
    psf[2, 3:12], psf[3, 5], psf[12, 12] = 1, 0.05, 0.3
    expected = torch.zeros(9, 9)
    expected[4] = 1 / 9
    close(centred(pruned(psf, 0.1), 0, 7), expected)
