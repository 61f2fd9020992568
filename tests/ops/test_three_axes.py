"""Compare the primitives over three spatial axes with PyWavelets and SciPy."""

import numpy as np
import pytest
import pywt
import scipy.ndimage
import torch

import torchdenoise as td
from tests.support import close
from torchdenoise.deblur.common.fourier import filtered, laplacian, transfer_function
from torchdenoise.noise.mad import mad_sigma
from torchdenoise.ops.detail import diagonal_detail
from torchdenoise.ops.neighbours import neighbours, window_median
from torchdenoise.ops.warping import warp
from torchdenoise.ops.windows import window_mean, window_moments
from torchdenoise.tiling.plan import plan_tiles
from torchdenoise.tiling.tiles import TilingRequest, in_tiles


@pytest.fixture
def x():
    return torch.randn(1, 2, 17, 20, 23, dtype=torch.float64)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("border", ["symmetric", "zero", "periodization"])
@pytest.mark.parametrize("wavelet", ["haar", "db3"])
def test_the_dwt(x, wavelet, border):
    dwt = td.DWT(wavelet, 2, border, spatial_dims=3)
    low, highs = dwt(x)
    expected = pywt.wavedecn(x.numpy(), wavelet, border, 2, (2, 3, 4))
    close(low, expected[0], 1e-10)
    names = ["daa", "ada", "dda", "aad", "dad", "add", "ddd"]
    for high, bands in zip(highs, expected[:0:-1], strict=True):
        close(high, np.stack([bands[name] for name in names], 2), 1e-10)
    close(dwt.inverse(low, highs, x.shape[2:]), x, 1e-10)


def test_the_swt_inverts_and_predicts_its_noise_levels(x):
    swt = td.SWT("bior2.2", 1, "periodization", spatial_dims=3)
    close(swt.inverse(*swt(x), x.shape[2:]), x, 1e-10)
    (level,), _ = swt._decompose(td.Level(x, x.new_ones(1, 1, 1, 1, 1), x[0, 0].numel(), 3))
    close(level.values.std((0, 1, 3, 4, 5)) / level.sigma.flatten(), [1] * 7, 0.05)


@pytest.mark.parametrize("window", [3, 9])
def test_windows(x, window):
    size = 1, 1, *[window] * 3
    mean = scipy.ndimage.uniform_filter(x, size)
    variance = scipy.ndimage.uniform_filter(x * x, size) - mean**2
    close(window_mean(x, window, 1, 3), mean, 1e-10)
    close(torch.stack(window_moments(x, window, 3)), np.stack([x.numpy() - mean, variance]), 1e-10)


def test_neighbours_and_medians(x):
    close(window_median(x, 3, 3), scipy.ndimage.median_filter(x, (1, 1, 3, 3, 3)), 0)
    close((sum(neighbours(x, 3, 1, 3)) + x) / 27, window_mean(x, 3, 1, 3), 1e-10)


def test_the_estimate_of_sigma_in_tiles(x):
    close(diagonal_detail(x, 3), pywt.dwtn(x.numpy(), "db2", axes=(2, 3, 4))["ddd"], 1e-10)
    layout = plan_tiles(x.shape[2:], 4, 2, request=TilingRequest(8, None))
    close(mad_sigma(x, False, layout), mad_sigma(x), 1e-12)
    smoothed = in_tiles(lambda tile: window_mean(tile.of(x), 5, 1, 3), layout)
    close(smoothed, window_mean(x, 5, 1, 3), 1e-12)


def test_fourier_filters(x):
    psf = torch.rand(1, 1, 3, 4, 5, dtype=torch.float64)
    blurred = filtered(x, transfer_function(psf, x))
    close(blurred, scipy.ndimage.convolve(x, psf, mode="wrap"), 1e-10)
    close(filtered(x, laplacian(x))[0, 0], -scipy.ndimage.laplace(x[0, 0], mode="wrap"), 1e-10)


def test_warping_equals_grid_sample(both_forms):
    x, flow = torch.randn(2, 3, 9, 11).double(), 6 * torch.randn(2, 2, 9, 11).double()
    coords = (flow + torch.tensor(np.indices((9, 11))) + 0.5).movedim(1, -1) / torch.tensor([9, 11])
    grid = 2 * coords.flip(-1) - 1
    expected = torch.nn.functional.grid_sample(x, grid, "bicubic", "border", False)
    close(warp(x, flow), expected, 1e-10)
