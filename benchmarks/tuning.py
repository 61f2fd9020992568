"""What `fit` gains on images that it was not fitted to, and the time of a training step."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from blind import gain, real_pairs
from common import Targets, data_parser, figures, mean_score, read, table
from timing import beside_release
from torch import nn

import torchdenoise as td

SIGMA, SETS = 25, ("sidd", "cc15", "fmd", "oct")
CATALOGUE = (
    *(td.WaveletThreshold, td.MedianDeviationThreshold, td.WaveletWiener, td.BivariateShrink),
    *(td.ContextThreshold, td.LocalWiener, td.ModifiedWiener, td.SigmaFilter, td.TotalVariation),
    *(td.BilateralFilter, td.NonLocalMeans, td.DirichletAdaptiveFilter, td.LearnedShrinkage),
    td.AutoDenoiser,
)
SHORT = {"steps": 40, "crop": 128, "batch_size": 4}
SPEED_UPS = {
    "TotalVariation": 3,
    "NonLocalMeans": 2.5,
    "BilateralFilter": 2.5,
    "LearnedShrinkage": 1.5,
}
_STEP = "td.{}(learnable=True)", (2, 3, 256, 256), "module(x).square().mean().backward()"


def white(data: Path, targets: Targets) -> None:
    files = sorted((data / "kodak").glob("*.png"))[:8]
    clean = torch.stack([read(file, "L")[:, 200:328, 200:328] for file in files])
    noisy, second = (td.add_noise(clean, SIGMA, seed=seed) for seed in (0, 1))
    others = [read(file) for file in sorted((data / "set12").glob("*.png"))]
    cases = {"supervised": {"clean": clean}, "supervised, by a second exposure": {"clean": second}}
    cases |= {loss: {"loss": loss} for loss in ("sure", "blind-spot", "distill")}
    results = {}
    for name, options in ({"none": None} | cases).items():
        layer, start = td.WaveletThreshold("universal", learnable=True), time.perf_counter()
        if options is not None:
            td.fit(layer, noisy, seed=0, progress=False, **options)
        seconds = time.perf_counter() - start
        results[name] = mean_score(lambda x, _, layer=layer: layer(x), others, SIGMA), seconds
    rows = [[name, f"{score:.2f}", f"{seconds:.1f}"] for name, (score, seconds) in results.items()]
    table("Eight 128² Kodak crops, σ = 25", ["loss", "PSNR on Set12", "seconds"], rows)
    tuned, seconds = results["supervised"]
    targets.at_least("gain with clean images, dB", tuned - results["none"][0], 1.5)
    targets.at_most("seconds with clean images", seconds, 20)
    targets.at_most("shortfall without them, dB", tuned - results["sure"][0], 0.3)


class Halves:
    """Every other real pair is fitted to, and the rest are scored."""

    def __init__(self, folder: Path) -> None:
        pairs = real_pairs(folder)
        (self.noisy, self.clean), self.scored = (
            map(list, zip(*pairs[::2], strict=True)),
            pairs[1::2],
        )

    @torch.no_grad()
    def gain(self, method: Callable[..., torch.Tensor]) -> float:
        return float(np.mean([gain(method, *pair) for pair in self.scored]))

    def fitted(self, module: nn.Module, paired: bool = False, **options: int) -> float:
        td.fit(
            module, self.noisy, self.clean if paired else None, seed=0, progress=False, **options
        )
        return self.gain(module)


def real(data: Path, targets: Targets) -> None:
    make, columns = partial(td.MixedPriorBayes, learnable=True), []
    for name in SETS:
        halves = Halves(data / name)
        blind, paired = halves.fitted(make()), halves.fitted(make(), True)
        columns.append([halves.gain(make()), blind, paired, halves.gain(td.denoise)])
        targets.at_most(f"{name}: shortfall without ground truth, dB", paired - blind, 0.5)
    names = "as it comes", "fitted with no ground truth", "fitted to pairs", "(`denoise`)"
    rows = [[name, *(f"{v:.2f}" for v in row)] for name, *row in zip(names, *columns, strict=True)]
    table("`MixedPriorBayes` on real noise: gain over the input", ["", *SETS], rows)


def catalogue(data: Path, targets: Targets) -> None:
    sets, rows = [Halves(data / name) for name in SETS], []
    for kind in CATALOGUE:
        gains = [(one.gain(kind()), one.fitted(kind(learnable=True), **SHORT)) for one in sets]
        rows.append([f"`{kind.__name__}`", *map(figures, gains)])
        targets.at_most(f"{kind.__name__}: largest loss, dB", max(a - b for a, b in gains), 0.1)
        print(rows[-1], file=sys.stderr)
    table("A short fit with no ground truth", ["gain before / after", *SETS], rows)


def pairs(data: Path, targets: Targets) -> None:
    halves, module = Halves(data / "sidd"), td.AutoDenoiser(learnable=("strength", "denoiser"))
    before, start = halves.gain(module), time.perf_counter()
    after = halves.fitted(module, True, steps=200, crop=128, batch_size=4)
    seconds = time.perf_counter() - start
    row = f"{before:.2f}", f"{after:.2f}", f"{seconds:.0f}"
    table("`AutoDenoiser`, fitted to pairs of sidd", ["gain before", "after", "seconds"], [row])
    targets.at_least("AutoDenoiser: gain from pairs, dB", after - before, 0.3)
    targets.at_most("AutoDenoiser: seconds", seconds, 300)


def speed(_: Path, targets: Targets) -> None:
    jobs = [(_STEP[0].format(name), *_STEP[1:]) for name in SPEED_UPS]
    rows = []
    for (name, target), (before, now) in zip(SPEED_UPS.items(), beside_release(jobs), strict=True):
        rows.append([f"`{name}`", f"{1000 * now:.0f}", f"{before / now:.1f}×"])
        targets.at_least(f"{name}: speed-up", before / now, target)
    table("Forward and backward, 2×3×256²", ["module", "ms", "speed-up over 0.2.0"], rows)


PARTS = {part.__name__: part for part in (white, real, catalogue, pairs, speed)}

if __name__ == "__main__":
    parser = data_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options, checked = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", UserWarning)
    for chosen in options.only:
        PARTS[chosen](options.data, checked)
    sys.exit(checked.report())
