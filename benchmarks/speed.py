"""Speed of the public modules against their peers, as ratios measured in one run."""

import os
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import ptwt
import pywt.data
import scipy.signal
import skimage.restoration
import torch
from common import Targets, table
from torch import Tensor

import torchdenoise as td
from torchdenoise.wavelets.adapter import pytorch_wavelets

SIGMA = 0.1
BATCH, SINGLE = (16, 3, 256, 256), (1, 1, 512, 512)
Method = Callable[[Tensor], object]


def noisy(shape: tuple[int, ...]) -> Tensor:
    clean = torch.tensor(pywt.data.camera())[: shape[-2], : shape[-1]] / 255
    return td.add_noise(clean.expand(shape), SIGMA, seed=0)


def milliseconds(methods: dict[str, Method], x: Tensor, rounds: int = 5) -> dict[str, float]:
    """Median times. The methods take turns, so that a change in the machine's load hits all."""
    times: dict[str, list[float]] = {name: [] for name in methods}
    for _ in range(rounds):
        for name, method in methods.items():
            method(x)
            for _ in range(3):
                start = time.perf_counter()
                method(x)
                times[name].append(1000 * (time.perf_counter() - start))
    return {name: statistics.median(values) for name, values in times.items()}


def bayes_shrink(band: Tensor) -> Tensor:
    signal = (band.square().mean((-2, -1), keepdim=True) - SIGMA**2).clamp(min=1e-12).sqrt()
    return band - band.clamp(-(SIGMA**2) / signal, SIGMA**2 / signal)


def with_ptwt(x: Tensor) -> Tensor:
    low, *levels = ptwt.wavedec2(x, "db4", level=4, mode="reflect")
    return ptwt.waverec2((low, *(tuple(map(bayes_shrink, bands)) for bands in levels)), "db4")


def with_pytorch_wavelets() -> Method:
    forward = pytorch_wavelets().DWTForward(4, "db4", "symmetric")
    inverse = pytorch_wavelets().DWTInverse("db4", "symmetric")

    def denoise(x: Tensor) -> Tensor:
        low, highs = forward(x)
        return inverse((low, [bayes_shrink(high) for high in highs]))

    return denoise


def by_plane(function: Callable) -> Method:
    return lambda x: [function(plane) for plane in x.flatten(0, 1).numpy()]


def with_backward(method: Callable[[Tensor], Tensor]) -> Method:
    def both(x: Tensor) -> object:
        x = x.detach().requires_grad_()
        return torch.autograd.grad(method(x), x, x.detach())

    return both


def kernels_off(method: Method) -> Method:
    return mock.patch.dict(os.environ, TORCHDENOISE_KERNELS="0")(lambda x: method(x))


def main() -> int:
    bayes = partial(td.WaveletThreshold(wavelet="db4", levels=4), sigma=SIGMA)
    wavelet = partial(skimage.restoration.denoise_wavelet, wavelet="db4", wavelet_levels=4)
    layers = {"ptwt": with_ptwt, "pytorch_wavelets": with_pytorch_wavelets()}
    peers = {"scikit-image": by_plane(partial(wavelet, sigma=SIGMA)), **layers}
    trained = {name: with_backward(layer) for name, layer in layers.items()}
    lee = partial(td.LocalWiener(3), sigma=SIGMA)
    wiener = {"SciPy": by_plane(partial(scipy.signal.wiener, mysize=3, noise=SIGMA**2))}
    targets, rows = Targets(), []
    for job, shape, ours, others, target in [
        ("BayesShrink", BATCH, bayes, peers, 8),
        ("BayesShrink", SINGLE, bayes, peers, 4),
        ("BayesShrink with backward", BATCH, with_backward(bayes), trained, 6),
        ("LocalWiener, 3×3", BATCH, lee, wiener, 15),
    ]:
        times = milliseconds({"on": ours, "off": kernels_off(ours), **others}, noisy(shape))
        fastest = min(others, key=times.get)
        name = f"{job}, {'×'.join(map(str, shape))}"
        on, off = (times[fastest] / times[kernels] for kernels in ("on", "off"))
        peer = f"{fastest}, {times[fastest]:.1f}"
        rows.append([name, f"{times['on']:.1f}", peer, f"{on:.1f}×", f"{off:.1f}×"])
        targets.at_least(f"{name}: speed-up", on, target)
        targets.at_least(f"{name}, kernels off: speed-up", off, 1)
    header = ["job", "ours, ms", "fastest peer, ms", "speed-up", "with kernels off"]
    table(f"Speed, float32, {torch.get_num_threads()} threads", header, rows)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
