"""`denoise` with nothing set: on simulated faults, on real pairs, and on clean pictures."""

import io
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import skimage.data
import skimage.restoration
import torch
from common import Targets, data_parser, figures, mean_score, read, score, table
from distributions import FAMILIES
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

import torchdenoise as td

MOST_LOSS, LEAST_CLEAN, MOST_SMOOTHED = 0.3, 40, 3
_SENTENCE = "A quick survey of 1,024 frames (May to June) found haze, grain and four dead pixels."
Fault = Callable[[Tensor, int], tuple[Tensor, Tensor]]
"""From a clean picture and a seed, a noisy one and its truth."""


def drawn() -> dict[str, Tensor]:
    """Text and drawings, in another font and by another library than those of the fit."""

    def pixels(figure: Figure, mode: str) -> Tensor:
        figure.savefig(encoded := io.BytesIO(), dpi=100)
        return read(encoded, mode)

    words = _SENTENCE.split()
    page, screen, chart = (Figure(figsize=(2.56, 2.56)) for _ in range(3))
    for line in range(18):
        text = " ".join(words[(5 * line + k) % len(words)] for k in range(12))
        page.text(0.02, 1 - (line + 1) / 18, text, size=8, family="serif")
        screen.text(
            0.02, 1 - (line + 1) / 18, text, size=7, family="monospace", color=f"C{line % 4}"
        )
    screen.set_facecolor("0.12")
    axes, x = chart.subplots(), np.linspace(0, 6, 60)
    axes.bar(x[::6], np.cos(x[::6]), 0.4, hatch="//", color="wheat")
    axes.plot(x, np.sin(x)[:, None] * [1, 0.6, -0.4], marker=".")
    axes.grid()
    phantom = torch.from_numpy(skimage.data.shepp_logan_phantom()).float()[None]
    return {
        "page": pixels(page, "L"),
        "screen": pixels(screen, "RGB"),
        "chart": pixels(chart, "RGB"),
        "phantom": (255 * phantom).round(),
    }


def mixture(data: Path) -> list[Tensor]:
    """Four grey and four colour photographs, two of cells, and four drawn."""
    files = [data / f"set12/{n:02}.png" for n in (1, 3, 5, 9)]
    files += sorted(data.glob("cbsd68/*.png"))[::17] + sorted(data.glob("fmd/*_mean.png"))[::3]
    pictures = [read(file) for file in files] + list(drawn().values())
    return [
        x[:, (x.shape[1] - 256) // 2 :, (x.shape[2] - 256) // 2 :][:, :256, :256] for x in pictures
    ]


def _bytes(x: Tensor) -> Tensor:
    return x.round().clamp(0, 255)


def _enlarged(x: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    pair = torch.stack([td.add_noise(x, 15, seed=seed), x])[..., 48:208, 48:208]
    return tuple(_bytes(F.interpolate(pair, scale_factor=2, mode="bicubic")))


def _jpeg(x: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    noisy = _bytes(td.add_noise(x, 15, seed=seed)).byte().movedim(0, -1).squeeze(-1).numpy()
    Image.fromarray(noisy).save(encoded := io.BytesIO(), "JPEG", quality=60)
    return read(encoded), x


def _banded(x: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    rows = td.add_noise(torch.zeros(x.shape[1], 1), 8, seed=seed + 99)
    return _bytes(td.add_noise(x, 8, seed=seed) + rows), x


def _vignetted(x: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    axis = torch.linspace(-1, 1, 256).square()
    return _bytes(td.add_noise(x, 3 + 14 * (axis[:, None] + axis), seed=seed)), x


def _added(sigma: float, *kind: str, **options: float) -> Fault:
    return lambda x, seed: (_bytes(td.add_noise(x, sigma, *kind, seed=seed, **options)), x)


def _photons(count: float) -> Fault:
    return lambda x, seed: (td.add_noise(x, 0, "poisson-gaussian", gain=255 / count, seed=seed), x)


# Each with the mean gain that it must show.
FAULTS: dict[str, tuple[Fault, float]] = {
    "white, σ = 5, 8 bits": (_added(5), 5.35),
    "white, σ = 50, clipped to 8 bits": (_added(50), 11.13),
    "5 photons at full scale": (_photons(5), 14.0),
    "correlated: Gaussian width 1, σ = 25": (_added(25, "correlated", width=1), 6.62),
    "σ = 15, enlarged 2×": (_enlarged, 7.0),
    "σ = 15, then JPEG 60": (_jpeg, 4.57),
    "σ = 8 plus row offsets of σ = 8": (_banded, 4.77),
    "σ from 3 in the centre to 31 in the corners": (_vignetted, 8.17),
}
PAIRS = {"sidd": 11.87, "cc15": 3.68, "polyu": 1.7, "fmd": 7.39, "w2s": 14.51}


def gain(method: Callable[[Tensor], Tensor], noisy: Tensor, clean: Tensor) -> float:
    return score(method(noisy), clean) - float(td.psnr(noisy, clean, 255))


def faults(data: Path, targets: Targets) -> None:
    rows, pictures = [], mixture(data)
    for name, (fault, target) in FAULTS.items():
        gains = [gain(td.denoise, *fault(x, seed)) for seed, x in enumerate(pictures)]
        rows.append([name, f"{np.mean(gains):.2f}", f"{min(gains):.2f}"])
        targets.at_least(f"{name}: mean gain", np.mean(gains), target)
        targets.at_least(f"{name}: least gain", min(gains), -MOST_LOSS)
    table("Simulated faults: gain over the input", ["noise", "mean", "least"], rows)


def real_pairs(folder: Path) -> list[tuple[Tensor, Tensor]]:
    pairs = []
    for file in sorted(folder.glob("*_real.*")):
        noisy, clean = read(file), read(file.with_name(file.name.replace("_real", "_mean")))
        if folder.name == "w2s":  # Each of its frames was stretched on its own.
            slope, offset = np.polyfit(clean.flatten(), noisy.flatten(), 1)
            clean = clean * slope + offset
        pairs.append((noisy, clean))
    return pairs


def real(data: Path, targets: Targets) -> None:
    from quality import with_opencv, with_scikit_image

    rows = []
    for name, target in PAIRS.items():
        pairs = real_pairs(data / name)
        ours, *peers = (
            [gain(method, *pair) for pair in pairs]
            for method in (td.denoise, with_scikit_image, with_opencv)
        )
        gains = np.mean(ours), min(ours), *map(np.mean, peers)
        rows.append([f"{name}, {len(pairs)} pairs", *(f"{value:.2f}" for value in gains)])
        targets.at_least(f"{name}: mean gain", np.mean(ours), target)
        targets.at_least(f"{name}: least gain", min(ours), -MOST_LOSS)
    header = ["", "`denoise`", "its worst image", "scikit-image wavelets", "OpenCV non-local means"]
    table("Real noise: gain over the input", header, rows)


def papers(data: Path, _: Targets) -> None:
    """The papers' denoisers with their own estimate of σ, and inside `denoise`."""
    sets = {name: real_pairs(data / name)[:: 3 if name == "sidd" else 1] for name in PAIRS}
    kinds = td.MixedPriorBayes, td.ModifiedWiener, td.MedianDeviationThreshold
    rows = []
    for kind in (*kinds, td.DirichletAdaptiveFilter):
        methods = kind(), partial(td.denoise, denoiser=kind())
        gains = [
            [np.mean([gain(f, *pair) for pair in own]) for f in methods] for own in sets.values()
        ]
        rows.append([f"`{kind.__name__}`", *map(figures, gains)])
    table("The papers' denoisers on real noise", ["alone / in `denoise`", *sets], rows)


def oct_scans(data: Path, targets: Targets) -> None:
    pairs = real_pairs(data / "oct")

    def total_variation(weight: float) -> float:
        method = partial(skimage.restoration.denoise_tv_chambolle, weight=weight, eps=2e-5)
        return np.mean(
            [gain(lambda x: torch.tensor(method(x[0].numpy()))[None], *p) for p in pairs]
        )

    ours, peer = (
        [gain(td.denoise, *p) for p in pairs],
        max(map(total_variation, (45, 60, 80))),
    )
    header = ["", "`denoise`", "its worst image", "total variation, tuned against the truth"]
    row = [f"oct, {len(pairs)} pairs", *(f"{v:.2f}" for v in (np.mean(ours), min(ours), peer))]
    table("Optical coherence tomography: gain over the input", header, [row])
    targets.at_least("oct: mean gain", np.mean(ours), peer - 0.4)


def families(data: Path, targets: Targets) -> None:
    rows, pictures, plain = [], mixture(data), (td.LearnedShrinkage(), td.MedianFilter())
    for name, noise in FAMILIES.items():
        pairs = [(noise(x, seed), x) for seed, x in enumerate(pictures)]
        ours = np.array([gain(td.denoise, *pair) for pair in pairs])
        leads = ours - [max(gain(method, *pair) for method in plain) for pair in pairs]
        rows.append([name, *(f"{v:.2f}" for v in (ours.mean(), leads.mean(), leads.min()))])
        targets.at_least(f"{name}: least lead", leads.min(), -1)
    header = ["noise", "mean gain", "mean lead", "least lead"]
    table("Other distributions: lead over `LearnedShrinkage()` or a median", header, rows)


def radar(data: Path, _: Targets) -> None:
    """Each date's intensity is judged, in decibels, against the mean of the other dates."""
    methods = {
        "input": lambda x: x,
        "7×7 Lee filter": _lee_filter,
        '`denoise(noise="speckle")`': partial(td.denoise, noise="speckle"),
        '`VarianceStabilized(MixedPriorBayes(), noise="speckle")`': td.VarianceStabilized(
            td.MixedPriorBayes(), noise="speckle"
        ),
    }
    files = sorted(data.glob("sar/*.npy"))
    stacks = [torch.from_numpy(np.load(file)).float().square() for file in files]
    rows = []
    for name, method in methods.items():
        rows.append([name])
        for dates in stacks:
            results, others = (
                method(dates[:, None])[:, 0],
                (dates.sum(0) - dates) / (len(dates) - 1),
            )
            error = (10 * (results.clamp(min=1e-3) / others).log10()).square().mean().sqrt()
            rows[-1].append(figures([error, (results / others).mean() / (dates / others).mean()]))
    header = ["RMS error in dB / mean relative to the input's", *(file.stem for file in files)]
    table("Radar speckle", header, rows)


def _lee_filter(x: Tensor) -> Tensor:
    """For one look."""
    mean, power = (F.avg_pool2d(v, 7, 1, 3, count_include_pad=False) for v in (x, x * x))
    return mean.lerp(x, (1 - mean**2 / (power - mean**2)).clamp(min=0) / 2)


def clean(data: Path, targets: Targets) -> None:
    sets = {
        name: [read(file) for file in sorted(data.glob(f"{name}/*.png"))]
        for name in ("set12", "bsd68", "cbsd68")
    }
    rows, smoothed, silently = [], 0, 0
    for name, images in (sets | {"text and drawings": list(drawn().values())}).items():
        scores, warned = np.transpose([_score_and_warning(x) for x in images])
        under = scores < LEAST_CLEAN
        counts = [int(mask.sum()) for mask in (under, warned, under * warned)]
        rows.append([name, f"{np.median(scores):.1f}", f"{min(scores):.1f}", *counts])
        smoothed, silently = smoothed + counts[0], silently + counts[0] - counts[2]
    targets.at_most(f"clean images under {LEAST_CLEAN} dB", smoothed, MOST_SMOOTHED)
    targets.at_most("those with no warning", silently, 0)
    header = ["", "median", "least", f"under {LEAST_CLEAN} dB", "with a warning", "both"]
    table("Clean images", header, rows)


def _score_and_warning(x: Tensor) -> tuple[float, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        return min(99, score(td.denoise(x), x)), bool(caught)


def white(data: Path, targets: Targets) -> None:
    rows, methods = [], (td.LearnedShrinkage(), lambda x, _: td.denoise(x))
    for name, every in (("set12", 2), ("cbsd68", 8)):
        images = [read(file) for file in sorted(data.glob(f"{name}/*.png"))[::every]]
        told, blind = ([mean_score(f, images, sigma) for sigma in (15, 25, 50)] for f in methods)
        losses = np.subtract(told, blind)
        rows.append([f"{name}, {len(images)} images", figures(losses)])
        targets.at_most(f"{name}: largest cost of not knowing σ", losses.max(), 0.2)
    table("White noise", ["σ = 15 / 25 / 50", "loss against the true σ"], rows)


def photons(data: Path, targets: Targets) -> None:
    pictures, counts = mixture(data)[:10:2], (0.5, 1, 30)
    methods = {
        "`denoise`": td.denoise,
        "`VarianceStabilized(LearnedShrinkage())`": td.VarianceStabilized(td.LearnedShrinkage()),
        "`VarianceStabilized(MixedPriorBayes())`": td.VarianceStabilized(td.MixedPriorBayes()),
        "`MixedPriorBayes()`": td.MixedPriorBayes(),
    }
    cases = [[_photons(count)(x, seed) for seed, x in enumerate(pictures)] for count in counts]
    rows = [
        [name, figures(np.mean([gain(method, *pair) for pair in pairs]) for pairs in cases)]
        for name, method in methods.items()
    ]
    table(
        "Photon counts: gain over the input",
        ["", f"{figures(counts, 1)} photons at full scale"],
        rows,
    )


PARTS = {
    part.__name__: part
    for part in (faults, real, oct_scans, families, radar, papers, clean, white, photons)
}

if __name__ == "__main__":
    parser = data_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options, checked = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", UserWarning)  # Only `clean` counts them.
    for chosen in options.only:
        PARTS[chosen](options.data, checked)
    sys.exit(checked.report())
