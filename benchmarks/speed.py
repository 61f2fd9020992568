"""Speed and memory of the public modules against their peers, as ratios measured in one run."""

import argparse
import copy
import os
import subprocess
import sys
import tempfile
from functools import partial
from unittest import mock

import numpy as np
import peers
import torch
from common import Targets, table
from timing import SIGMA, Method, beside_release, milliseconds, noisy, peak_megabytes, with_backward
from torch import Tensor

import torchdenoise as td
from torchdenoise.denoisers.learned.cascade import Cascade

BATCH, SINGLE = (16, 3, 256, 256), (1, 1, 512, 512)
DB4 = {"wavelet": "db4", "levels": 4}
BAYES = td.WaveletThreshold(**DB4, sigma=SIGMA)


def kernels_off(method: Method) -> Method:
    return mock.patch.dict(os.environ, TORCHDENOISE_KERNELS="0")(lambda x: method(x))


def headline(targets: Targets) -> None:
    scikit = "scikit-image", peers.wavelet
    layers = [("ptwt", peers.ptwt), ("pytorch_wavelets", peers.pytorch_wavelets)]
    trained = [(name, with_backward(layer)) for name, layer in layers]
    mixed, rows = td.MixedPriorBayes(**DB4, sigma=SIGMA), []
    # Each: the job, its input, ours, and its peers with the speed-up that is wanted over each.
    for job, shape, ours, wanted in [
        ("BayesShrink", BATCH, BAYES, {scikit: 18} | dict.fromkeys(layers, 8)),
        (
            "BayesShrink, σ estimated",
            BATCH,
            td.WaveletThreshold(**DB4),
            {("scikit-image", peers.blind_wavelet): 8},
        ),
        ("BayesShrink with backward", BATCH, with_backward(BAYES), dict.fromkeys(trained, 6)),
        ("BayesShrink, one 512² image", SINGLE, BAYES, dict.fromkeys([scikit, *layers], 4)),
        ("`MixedPriorBayes`, over BayesShrink", BATCH, mixed, {scikit: 8}),
        ("the same with backward", BATCH, with_backward(mixed), {trained[0]: 1}),
        (
            "`LocalWiener`, 3×3",
            BATCH,
            td.LocalWiener(3, sigma=SIGMA),
            {("SciPy", peers.wiener): 15},
        ),
    ]:
        methods = {"on": ours, "off": kernels_off(ours), "copy": torch.clone, **dict(wanted.keys())}
        times = milliseconds(methods, noisy(*shape), 6)
        ratios = {name: times[name] / times["on"] for name, _ in wanted}
        off = min(ratios.values()) * times["on"] / times["off"]
        over = ", ".join(f"{name} {ratio:.1f}×" for name, ratio in ratios.items())
        rows.append(
            [job, f"{times['on']:.1f}", over, f"{off:.1f}×", f"{times['on'] / times['copy']:.0f}×"]
        )
        for (name, _), target in wanted.items():
            targets.at_least(f"{job}: over {name}", ratios[name], target)
        if ours is not mixed and "same" not in job:
            targets.at_least(f"{job}, kernels off: speed-up", off, 1)
    table("Headline", ["job", "ms", "speed-up over", "with kernels off", "a copy's time"], rows)


def _products_a_pixel(cascade: Cascade) -> float:
    """The multiply-adds of its filter banks and layers."""
    total = 0.0
    for scale, stages in enumerate(cascade.scales):
        for stage in stages.children():
            layers = stage.read, stage.spread, stage.gate, stage.mix, stage.write, stage.window
            banks = stage.analysis.numel() * (3 + stage.guided)
            total += (banks + sum(map(Tensor.numel, layers)) / 4) / 4**scale
    return total


def best(targets: Targets) -> None:
    """The methods that most people call, beside the time that their arithmetic needs."""
    learned, square, rows = td.LearnedShrinkage(sigma=SIGMA), torch.rand(2048, 2048), []
    grey, chroma = _products_a_pixel(learned.luminance), _products_a_pixel(learned.chroma)
    photograph = (255 * noisy(1, 3, 2000, 2000)).clamp(0, 255).byte()
    for job, ours, x, products, name, peer, target in [
        ("`LearnedShrinkage`, 512²", learned, noisy(*SINGLE), grey, "bm3d", peers.bm3d, 100),
        (
            "`denoise`, blind, 4 megapixels of 8-bit colour",
            td.denoise,
            photograph,
            grey + 2 * chroma,
            "OpenCV non-local means",
            peers.opencv_colour_means,
            2,
        ),
        (
            "the same with `denoiser=MixedPriorBayes()`",
            partial(td.denoise, denoiser=td.MixedPriorBayes()),
            photograph,
            0,
            "OpenCV non-local means",
            peers.opencv_colour_means,
            5,
        ),
    ]:
        times = milliseconds({"own": ours, "peer": peer, "": lambda _: square @ square}, x, 2)
        own, theirs, product = times.values()
        least = products * x[0, 0].numel() / len(square) ** 3 * product
        rows.append(
            [
                job,
                f"{own:.0f}",
                f"{name}, {theirs:.0f}",
                f"{theirs / own:.1f}×",
                f"{own / least:.1f}×" if products else "",
            ]
        )
        targets.at_least(f"{job}: speed-up", theirs / own, target)
    table("Best quality", ["job", "ours, ms", "peer, ms", "speed-up", "its products' time"], rows)


def deblurrers(targets: Targets) -> None:
    names, rows = ("ForWaRD", "VagueletteDeconvolution", "PlugAndPlayDeconvolution"), []
    calls = f"module(x, {SIGMA})", "module(x)"
    times = beside_release([(f"td.{n}(psf)", (1, 3, 512, 512), c) for n in names for c in calls])
    for name, pairs in zip(names, times.reshape(-1, 2, 2), strict=True):
        rows.append([f"`{name}`", *(f"{1000 * b:.0f} / {a / b:.2f}×" for a, b in pairs)])
        targets.at_least(f"{name}: speed-up", pairs[0, 0] / pairs[0, 1], 1.5)
    table("Deblurrers, 3×512²", ["ms / speed-up over 0.2.0", "σ given", "σ estimated"], rows)


def bilateral(targets: Targets) -> None:
    """OpenCV leaves out the corners of the window, so it sums 29 pixels where we sum 49."""
    options = {"width": 3, "threshold": 2.5, "smoothing": 0, "color": "independent"}
    ours = td.BilateralFilter(7, sigma=SIGMA, **options)
    peer = peers.by_plane(peers.cv2.bilateralFilter, 7, 2.5 * SIGMA, 3)
    own, theirs = milliseconds({"own": ours, "peer": peer}, noisy(*BATCH)).values()
    row = f"{own:.0f}", f"{theirs:.0f}", f"{theirs / own:.2f}×"
    table("The bilateral filter, 7×7", ["ours, ms", "OpenCV, ms", "speed-up"], [row])
    targets.at_least("BilateralFilter over OpenCV", theirs / own, 0.5)


def _cases() -> tuple[list[tuple], list[tuple]]:
    """Those for a batch, and the heavy ones for a single image."""
    known = {"sigma": SIGMA}
    wavelet = {**DB4, **known}
    periodic = {"psf": peers.PSF, "border": "periodic", **known}
    thresholding = "scikit-image wavelets", peers.wavelet, False
    squares = "scikit-image `wiener`", peers.least_squares
    lucy = "scikit-image `richardson_lucy`", peers.richardson_lucy, False
    wiener = "SciPy `wiener`", peers.wiener
    fixed = partial(td.WaveletThreshold, 1.0, levels=4, **known)
    # Each: what sets it apart, the module, its peer, and whether that does the same job. Those
    # with no peer here have theirs in another table.
    cases = [
        ("", fixed(wavelet="db4"), "deepinv", peers.deepinv_wavelet, True),
        ("swt", fixed(wavelet="db4", transform="swt"), "PyWavelets", peers.stationary, True),
        ("dtcwt", fixed(transform="dtcwt"), "pytorch_wavelets", peers.dual_tree, True),
        ("", td.MedianDeviationThreshold(**DB4), *thresholding),
        ("", td.WaveletWiener(**wavelet), *thresholding),
        ("", td.BivariateShrink(**wavelet), *thresholding),
        ("", td.ContextThreshold(**wavelet), *thresholding),
        ("3×3", td.ModifiedWiener(3, **known), *wiener, False),
        ("3×3", td.MedianFilter(3), "OpenCV", peers.opencv_median[3], True),
        ("5×5", td.MedianFilter(5), "OpenCV", peers.opencv_median[5], True),
        ("", td.SigmaFilter(**known), "OpenCV bilateral", peers.opencv_bilateral, False),
        ("", td.ImpulseFilter(), "OpenCV median", peers.opencv_median[3], False),
        ("", td.StripeFilter(), "", None, False),
        ("", td.NotchFilter(), "", None, False),
        ("periodic", td.WienerDeconvolution(**periodic), *squares, False),
        (
            "periodic, λ given",
            td.ConstrainedLeastSquares(regularization=0.1, **periodic),
            *squares,
            True,
        ),
        ("", td.VagueletteDeconvolution(peers.PSF, **known), *lucy),
        ("", td.ForWaRD(peers.PSF, **known), *lucy),
        ("10 iterations", td.RichardsonLucy(peers.PSF, 10), *lucy[:2], True),
        ("4 shifts", td.CycleSpin(BAYES, 4), "scikit-image `cycle_spin`", peers.cycle_spin, True),
        ("of BayesShrink", td.VarianceStabilized(td.WaveletThreshold(**DB4)), *thresholding),
        ("of two", td.Pipeline(td.MedianFilter(), BAYES), *thresholding),
        ("of `LocalWiener`", td.Tiled(td.LocalWiener(3, **known), 128), *wiener, False),
        ("", td.estimate_sigma, "scikit-image", peers.estimate_sigma, True),
    ]
    heavy = [
        ("", td.DirichletAdaptiveFilter(**known), *wiener, False),
        ("", td.TotalVariation(**known), "", None, False),
        ("", td.BilateralFilter(**known), "", None, False),
        ("", td.NonLocalMeans(**known), "", None, False),
        ("", td.LearnedShrinkage(**known), "", None, False),
        ("", td.AutoDenoiser(), "", None, False),
        ("", td.PlugAndPlayDeconvolution(peers.PSF, **known), *lucy),
    ]
    return cases, heavy


def _label(ours: Method, detail: str) -> str:
    return f"`{getattr(ours, '__name__', type(ours).__name__)}` {detail}".strip()


def on_device(device: torch.device) -> None:
    """Every module without its kernels on a device, beside our CPU path and ptwt on that device."""
    (cases, heavy), rows = _cases(), {}
    x = noisy(*BATCH).to(device)
    rows["ptwt, BayesShrink"] = [peers.ptwt, None, x]
    rows["`WaveletThreshold` BayesShrink"] = [BAYES, x.cpu(), x]
    for module in (td.MixedPriorBayes(**DB4, sigma=SIGMA), td.LocalWiener(3, sigma=SIGMA)):
        rows[_label(module, "")] = [module, x.cpu(), x]
    for group, x in ((cases, noisy(*BATCH)), (heavy, noisy(1, 1, 256, 256))):
        rows |= {_label(ours, detail): [ours, x, x.to(device)] for detail, ours, *_ in group}
    lines = []
    for label, (ours, on_cpu, x) in rows.items():
        moved = copy.deepcopy(ours).to(device) if isinstance(ours, torch.nn.Module) else ours
        methods = {"forward": kernels_off(moved), "both": kernels_off(with_backward(moved))}
        forward, both = milliseconds(methods, x, 2).values()
        ratio = on_cpu is not None and f"{milliseconds({'': ours}, on_cpu, 2)[''] / forward:.2f}×"
        lines.append([label, f"{forward:.2f}", f"{both:.2f}", ratio or ""])
    table(f"On {device}", ["module", "ms", "with backward", "over our CPU kernels"], lines)


def modules(targets: Targets) -> None:
    cases, heavy = _cases()
    header = ["module", "ms", "with backward", "peak MB", "peer", "speed-up"]
    for title, group, x in (
        ("16×3×256²", cases, noisy(*BATCH)),
        ("One 256² image", heavy, noisy(1, 1, 256, 256)),
    ):
        rows = []
        for detail, ours, name, peer, same_job in group:
            label = _label(ours, detail)
            methods = {"own": ours} | ({"peer": peer} if peer else {})
            times, (both,) = (
                milliseconds(methods, x, 2),
                milliseconds({"": with_backward(ours)}, x, 1).values(),
            )
            row = [
                label,
                f"{times['own']:.1f}",
                f"{both:.0f}",
                f"{peak_megabytes(ours, x):.0f}",
                name,
                "",
            ]
            if peer:
                ratio = times["peer"] / times["own"]
                row[-1] = ("{}×" if same_job else "({}×)").format(
                    f"{ratio:.{0 if ratio > 10 else 2}f}"
                )
            if same_job:
                targets.at_least(f"{label} over {name}", ratio, 1)
            rows.append(row)
        table(title, header, rows)


def scaling(targets: Targets) -> None:
    small, large, rows = noisy(1, 1, 2048, 2048), noisy(1, 1, 6476, 6476), []
    for module in (
        td.WaveletThreshold(**DB4),
        td.MixedPriorBayes(**DB4),
        td.LocalWiener(),
        td.MedianFilter(),
    ):
        times = [milliseconds({"": module}, x, 3)[""] * 1e6 / x.numel() for x in (small, large)]
        sizes = [peak_megabytes(module, x) * 1e6 / x.numel() for x in (small, large)]
        name = type(module).__name__
        rows.append([f"`{name}`", *(f"{value:.1f}" for value in times + sizes)])
        targets.at_most(f"{name}: growth of time a pixel", times[1] / times[0], 1.6)
        targets.at_most(f"{name}: growth of memory a pixel", round(sizes[1] / sizes[0], 1), 1)
    header = ["module", "ns per pixel at 2048²", "at 6476²", "bytes per pixel at 2048²", "at 6476²"]
    table("Ten times the pixels, σ estimated", header, rows)


_STARTUP = """
import time, torch
start = time.perf_counter()
import torchdenoise as td
method = td.{}
imported = time.perf_counter()
method(torch.rand(1, 3, 256, 256))
print(imported - start, time.perf_counter() - imported)
"""


def startup(targets: Targets) -> None:
    rows = []
    for method in ("WaveletThreshold()", "denoise"):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", _STARTUP.format(method)]
            run = partial(subprocess.check_output, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            first, *later = (run(command, text=True).split() for _ in range(4))
        cold, (imported, warm) = float(first[1]), np.median(np.array(later, float), 0)
        rows.append([f"`{method}`", f"{imported:.2f}", f"{cold:.1f}", f"{warm:.2f}"])
        if method != "denoise":
            targets.at_most("warm first call, seconds", warm, 1)
    header = ["", "import, after torch", "first call, cold cache", "first call, warm cache"]
    table("Seconds to start", header, rows)


PARTS = {
    part.__name__: part
    for part in (headline, best, deblurrers, bilateral, modules, scaling, startup)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--device", type=torch.device, help="time the PyTorch form there instead")
    options, checked = parser.parse_args(), Targets()
    if options.device is not None:
        sys.exit(on_device(options.device))
    for chosen in options.only:
        PARTS[chosen](checked)
    sys.exit(checked.report())
