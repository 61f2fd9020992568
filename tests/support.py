"""Images and comparisons that many tests share."""

import os
import socket
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import pywt.data
import scipy.ndimage
import scipy.signal
import torch
from PIL import Image

ROOT = Path(__file__).parents[1]

estimate_may_be_doubtful = pytest.mark.filterwarnings("ignore:.*texture")


@cache
def _photograph(name):
    return torch.tensor(getattr(pywt.data, name)()) / 255


def photograph(height=128, width=128, name="camera"):
    """A crop of a photograph that PyWavelets ships, from 0 to 1."""
    top, left = min(100, 512 - height), min(180, 512 - width)
    return _photograph(name)[top : top + height, left : left + width].clone()


def noisy(*shape, sigma=0.1, dtype=torch.float32):
    return (photograph(*shape[-2:]) + sigma * torch.randn(shape)).to(dtype)


def solids(*size):
    """Balls and a slab of even brightness, from 0 to 1."""
    places, generator = np.indices(size).transpose(1, 2, 3, 0), np.random.default_rng(0)
    volume = 0.2 + 0.2 * (places @ [1, 0.6, 0.3] > 0.4 * sum(size))
    for _ in range(4 + volume.size // 3000):
        centre, radius = generator.random(3) * size, generator.uniform(3, 10)
        inside = (radius - np.linalg.norm(places - centre, axis=-1)).clip(0, 1)
        volume += inside * (generator.uniform(0.1, 0.9) - volume)
    return torch.tensor(volume, dtype=torch.float32)


def shaken(psf=None, sigma=0.004, side=192):
    """A blurred photograph, its truth and the PSF, which by default is a hook with no symmetry."""
    if psf is None:
        psf = torch.zeros(11, 11)
        psf[3, 2:9], psf[4:9, 8], psf[8, 6:8] = torch.linspace(2, 1, 7), 1, 0.7
        psf = (psf / psf.sum()).roll((1, -1), (0, 1))
    margin = len(psf) // 2
    scene = photograph(side + 24, side + 24)[12 - margin :, 12 - margin :]
    scene = scene[: side + 2 * margin, : side + 2 * margin]
    y = scipy.signal.convolve2d(scene, psf, "valid")
    y = y + np.random.default_rng(0).normal(0, sigma, y.shape)
    return torch.tensor(y).float(), scene[margin : margin + side, margin : margin + side], psf


def psf_similarity(first, second):
    """The highest normalised cross-correlation, after smoothing that forgives a subpixel shift."""
    first, second = (
        scipy.signal.convolve2d(psf, np.outer([1, 2, 1], [1, 2, 1])) for psf in (first, second)
    )
    peak = scipy.signal.correlate2d(first, second).max()
    return peak / np.linalg.norm(first) / np.linalg.norm(second)


def aligned_gain(result, y, truth):
    """The gain in dB, at the best shift of each image: blind deblurring cannot know the shift."""

    def error(x):
        def at(shift):
            return np.mean((scipy.ndimage.shift(x, shift) - truth.numpy())[8:-8, 8:-8] ** 2)

        start = min([(i, j) for i in range(-2, 3) for j in range(-2, 3)], key=at)
        return min(at(np.add(start, np.array(step) / 4 - 0.5)) for step in np.ndindex(5, 5))

    return 10 * np.log10(error(y.numpy()) / error(result.numpy()))


def data_folder():
    if "TORCHDENOISE_DATA" not in os.environ:
        pytest.skip("TORCHDENOISE_DATA is not set")
    return Path(os.environ["TORCHDENOISE_DATA"])


def benchmark_image(name):
    return torch.tensor(np.array(Image.open(data_folder() / name).convert("L"), np.float32))


def close(actual, expected, tolerance=1e-5):
    expected = torch.as_tensor(np.array(expected) if isinstance(expected, np.ndarray) else expected)
    torch.testing.assert_close(actual, expected.to(actual.dtype), atol=tolerance, rtol=0)


def assert_alike(actual, expected, sigma):
    """Equal but for rounding, which may tip a step for a few coefficients, each by less than σ."""
    error = (actual - expected).abs() / sigma
    assert error.median() < 1e-3 and error.square().mean().sqrt() < 0.02 and error.max() < 1


def plain():
    """The form that a GPU runs."""
    return mock.patch("torchdenoise.backend.dispatch._has_dispatch_mode", lambda: True)


def without_kernels():
    return mock.patch.dict(os.environ, TORCHDENOISE_KERNELS="0")


def definitions():
    """Neither kernels nor hand-written gradients: the definitions alone, under autograd."""
    return mock.patch("torchdenoise.backend.dispatch.is_eager", lambda *_: False)


def random(*shape):
    return torch.randn(shape, dtype=torch.float64)


def assert_forms_agree(function, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]

    def outcome():
        result = function(*inputs)
        weights = torch.arange(result.numel()).sin().reshape(result.shape).to(result)
        with torch.no_grad():
            inferred = function(*inputs)
        return result, inferred, *torch.autograd.grad(result, inputs, weights)

    with definitions():
        expected = outcome()
    torch.testing.assert_close(outcome(), expected)
    with without_kernels():
        torch.testing.assert_close(outcome(), expected)


def windows_of(array, window, spacing=1):
    """Each position of a 2-D array with the values of its window, borders mirrored."""
    span = (window - 1) * spacing + 1
    padded = np.pad(array, span // 2, "symmetric")
    for i, j in np.ndindex(array.shape):
        yield (i, j), padded[i : i + span : spacing, j : j + span : spacing]


def through_pywt(image, wavelet, levels, rule):
    """Replace each level's bands by `rule(bands, index)`, where index 0 is the finest."""
    low, *details = pywt.wavedec2(np.asarray(image), wavelet, "symmetric", levels)
    shrunk = [tuple(rule(bands, levels - 1 - n)) for n, bands in enumerate(details)]
    return pywt.waverec2([low, *shrunk], wavelet)[: image.shape[0], : image.shape[1]]


def torchrun(monkeypatch):
    """The words that start two ranks on the loopback interface."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    return [sys.executable, "-m", "torch.distributed.run", *options]
