import numpy as np
import pytest
import pywt
import torch

from tests.support import close, photograph
from torchdenoise.wavelets import DWT, Level
from torchdenoise.wavelets.adapter import pytorch_wavelets

BORDERS = ["symmetric", "reflect", "zero", "periodization"]
pytestmark = pytest.mark.filterwarnings("ignore:Level value")


def assert_equals_pywt(wavelet, border, size, dtype):
    x, dwt = torch.randn(size, dtype=dtype), DWT(wavelet, 3, border)
    tolerance = 1e-9 if dtype == torch.float64 else 3e-4
    low, highs = dwt(x)
    expected = pywt.wavedec2(x.double().numpy(), wavelet, border, len(highs))
    close(low, expected[0], tolerance)
    for high, bands in zip(highs, expected[:0:-1], strict=True):
        close(high, np.stack(bands), tolerance)
    inverse = pywt.waverec2(expected, wavelet, border)[: size[0], : size[1]]
    close(dwt.inverse(low, highs, size), inverse, tolerance)


@pytest.mark.parametrize("wavelet", pywt.wavelist(kind="discrete"))
def test_every_wavelet_equals_pywavelets(wavelet):
    for border in BORDERS:
        assert_equals_pywt(wavelet, border, (65, 70), torch.float64)
        assert_equals_pywt(wavelet, border, (8, 5), torch.float32)


@pytest.mark.parametrize("border", BORDERS)
@pytest.mark.parametrize("wavelet", ["haar", "db4", "bior1.3", "coif2"])
def test_any_size_equals_pywavelets(wavelet, border, both_forms):
    # PyWavelets cannot reflect a single sample.
    for size in [(2, 3), (7, 9), (32, 32), (45, 50), *[(1, 1), (1, 8)] * (border != "reflect")]:
        for dtype in (torch.float32, torch.float64):
            assert_equals_pywt(wavelet, border, size, dtype)


@pytest.mark.parametrize("border", BORDERS)
def test_layout_is_that_of_pytorch_wavelets(border):
    x = torch.randn(2, 3, 45, 64)
    expected = pytorch_wavelets().DWTForward(2, "db3", border)(x)
    torch.testing.assert_close(DWT("db3", 2, border)(x), expected)


@pytest.mark.parametrize("border", BORDERS)
def test_qmf9_reconstructs_to_about_70_db(border):
    x, dwt = photograph(100, 101), DWT("qmf9", 1, border)
    error = dwt.inverse(*dwt(x), x.shape) - x
    assert 1e-9 < error.square().mean() < 1e-6


def test_as_many_levels_as_fit():
    counts = [len(DWT("db4", 20)(torch.zeros(n, 600))[1]) for n in (1, 15, 16, 32, 512)]
    assert counts == [1, 1, 2, 3, 7]


@pytest.mark.parametrize("wavelet", ["db2", "bior1.3", "bior3.1", "rbio2.2"])
def test_the_noise_level_of_each_band_is_predicted(wavelet):
    noise = Level(2 * torch.randn(16, 1, 256, 256), torch.full((1, 1, 1, 1), 2.0), 256**2)
    levels, _ = DWT(wavelet, 3, "periodization")._decompose(noise)
    for level in levels:
        close(level.values.std((0, 1, 3, 4)) / level.sigma.flatten(), [1, 1, 1], 0.03)


def test_bad_input_raises_a_clear_error():
    dwt = DWT("db2", 2)
    with pytest.raises(TypeError, match="2 or more axes"):
        dwt(torch.rand(8))
    with pytest.raises(ValueError, match=r"size \(20, 20\)"):
        dwt.inverse(*dwt(torch.rand(16, 16)), (20, 20))
