"""Our results beside the papers' tables, and the targets that follow from them."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pywt
import torch
from common import Targets, data_parser, figures, mean_score, read, score, table
from skimage.restoration import wiener

import torchdenoise as td

DRAWS = 3  # Noise draws averaged for each figure.

EOM_SIGMAS = (10, 15, 20, 25)
_eom = partial(td.MixedPriorBayes, alpha=0.05, window=(5, 5, 3), levels=5)
_qmf9 = partial(_eom, wavelet="qmf9", border="reflect")
# Each row: the module, the paper's figures for lena and barbara, and the tolerance.
EOM_ROWS = {
    "db4, exact": (
        _eom(wavelet="db4", posterior="exact"),
        [34.43, 32.45, 31.08, 29.98, 32.68, 30.32, 28.73, 27.51],
        0.15,
    ),
    "db4, fast": (
        _eom(wavelet="db4"),
        [34.45, 32.48, 31.13, 30.04, 32.69, 30.34, 28.75, 27.54],
        0.15,
    ),
    "qmf9, exact": (
        _qmf9(posterior="exact"),
        [34.60, 32.68, 31.32, 30.28, 32.86, 30.52, 28.94, 27.75],
        0.25,
    ),
    "qmf9, fast": (_qmf9(), [34.62, 32.72, 31.38, 30.34, 32.87, 30.54, 28.97, 27.79], 0.25),
}
KNOWN_MISSES = {"qmf9, exact": 0.29}  # docs/reproductions.md tells of it.
BASELINES = {
    "LAWML": (
        td.WaveletWiener("ml", wavelet="db4"),
        [34.18, 32.11, 30.65, 29.50, 32.50, 30.10, 28.50, 27.26],
    ),
    "LAWMAP": (
        td.WaveletWiener("map", wavelet="db4"),
        [34.32, 32.33, 30.90, 29.80, 32.60, 30.19, 28.53, 27.24],
    ),
    "bivariate": (
        td.BivariateShrink(wavelet="db4"),
        [34.23, 32.32, 31.04, 29.92, 32.25, 29.97, 28.36, 27.16],
    ),
    "context modelling": (
        td.ContextThreshold(wavelet="db4"),
        [None, 32.36, 31.04, 30.04, None, 29.92, 28.33, 27.20],
    ),
}


def eom_kim(data: Path, targets: Targets) -> None:
    images = [read(data / "classic" / f"{name}.png") for name in ("lena", "barbara")]

    def measure(module: torch.nn.Module) -> list[float]:
        return [mean_score(module, [x] * DRAWS, sigma) for x in images for sigma in EOM_SIGMAS]

    rows = []
    for name, (module, printed, tolerance) in EOM_ROWS.items():
        ours = measure(module)
        rows.append([name, *map(figures, (ours[:4], printed[:4], ours[4:], printed[4:]))])
        gap = np.abs(np.subtract(ours, printed)).max()
        what = f"Eom and Kim, {name}: largest gap to the paper"
        targets.at_most(what, gap, tolerance, known=KNOWN_MISSES.get(name))
    for name, (module, printed) in BASELINES.items():
        ours = measure(module)
        rows.append([name, *map(figures, (ours[:4], printed[:4], ours[4:], printed[4:]))])
        shortfall = max(theirs - own for own, theirs in zip(ours, printed, strict=True) if theirs)
        targets.at_most(f"Eom and Kim, {name}: largest shortfall", shortfall, 0.25)
    leads = {}
    for transform in ("dwt", "swt", "dtcwt"):
        ours = measure(td.MixedPriorBayes(transform=transform))
        rows.append([f"our defaults, `{transform}`", figures(ours[:4]), "", figures(ours[4:]), ""])
        leads[transform] = np.subtract(ours, EOM_ROWS["qmf9, fast"][1]).min()
    targets.at_least(
        "Eom and Kim, swt or dtcwt: least lead over best row", max(leads.values()), 0.5
    )
    header = ["", "lena", "paper", "barbara", "paper"]
    table("Eom and Kim (2006): PSNR at σ = 10 / 15 / 20 / 25", header, rows)


def song(data: Path, targets: Targets) -> None:
    modules = [td.LocalWiener(3), *(td.ModifiedWiener(3, variant=v) for v in ("pm1", "pm2"))]
    rows = []
    for name, file, printed in [
        ("lena", "classic/lena256.png", [31.30, 31.49, 31.53]),
        ("peppers", "set12/03.png", [32.07, 32.41, 32.44]),
    ]:
        ours = [mean_score(module, [read(data / file)] * DRAWS, 10.15) for module in modules]
        rows.append([name, figures(ours), figures(printed)])
        targets.at_least(f"Song, {name}: PM1 and PM2 over Lee", min(ours[1:]) - ours[0], 0.19)
    table("Song (2003): PSNR of Lee / PM1 / PM2 at σ = 10.15", ["", "ours", "paper"], rows)


def cho_lee(data: Path, targets: Targets) -> None:
    lena = read(data / "classic/lena256.png")
    module = td.MedianDeviationThreshold(wavelet="bior1.3", levels=1)
    universal = td.WaveletThreshold("universal", wavelet="bior1.3", levels=1)
    rows = []
    # σ; threshold and PSNR of an independent NumPy version; the paper's ranges and mean gain.
    for sigma, threshold, quality, thresholds, qualities, gain in [
        (5, 5.3, 35.16, "4.8–6.8", "33.4–35.8", 1.63),
        (7, 6.5, 32.92, "6.1–8.0", "31.7–33.3", 0.94),
        (10, 8.5, 30.37, "8.2–9.9", "29.4–30.7", 0.32),
    ]:
        noisy = td.add_noise(lena, sigma, seed=0)
        # Soft thresholding moves the largest coefficient by just the threshold.
        before, after = (
            pywt.dwt2(x[0], "bior1.3")[1][0][4:-4, 4:-4] for x in (noisy, module(noisy))
        )
        used = float(np.abs(before - after).max())
        ours = mean_score(module, [lena] * DRAWS, sigma)
        ahead = ours - mean_score(universal, [lena] * DRAWS, sigma)
        rows.append(
            [sigma, f"{used:.1f}", thresholds, f"{ours:.2f}", qualities, f"{ahead:.2f}", gain]
        )
        gap = max(abs(used - threshold), abs(ours - quality))
        targets.at_most(f"Cho and Lee, σ = {sigma}: gap in threshold and PSNR", gap, 0.15)
        targets.at_least(f"Cho and Lee, σ = {sigma}: gain over universal", ahead, gain)
    clean = score(module(lena), lena)
    rows.append([0, "", "", f"{clean:.2f}", "36.5–46.9", "", ""])
    targets.at_most("Cho and Lee, no noise: gap in PSNR", abs(clean - 41.65), 0.15)
    header = ["σ", "threshold", "paper", "PSNR", "paper", "gain over universal", "paper"]
    table("Cho and Lee (2001): lena, 256²", header, rows)


def woo_kim(data: Path, targets: Targets) -> None:
    lena = read(data / "classic/lena.png", size=(200, 200))
    inputs = [
        td.add_noise(lena, s, "gaussian-uniform", seed=0) for s in (10**0.5, 30**0.5, 10, 20, 30)
    ]
    methods = {
        "noisy input": torch.clone,
        "5×5 median": td.MedianFilter(5),
        "adaptive, whole-image variance": lambda x: td.LocalWiener(5)(x, x.std()),
        "literal reading": td.DirichletAdaptiveFilter(noise_from="predictive", gain=1),
        "`DirichletAdaptiveFilter()`": td.DirichletAdaptiveFilter(),
    }
    scores = {name: np.array([score(f(x), lena) for x in inputs]) for name, f in methods.items()}
    rows = [[name, figures(values)] for name, values in scores.items()]
    table("Woo and Kim (2018): lena, 200²", ["", "PSNR at σ = √10 / √30 / 10 / 20 / 30"], rows)
    noisy, median, adaptive, _, ours = scores.values()
    lead = ours - np.maximum(median, adaptive)
    targets.at_least("Woo and Kim: least lead over the input", (ours - noisy).min(), 0)
    targets.at_least("Woo and Kim, σ ≤ 10: least lead over both baselines", lead[:3].min(), 1)
    targets.at_least("Woo and Kim, σ ≥ 20: over the median", (ours - median)[3:].min(), 0)
    targets.at_least("Woo and Kim, σ ≥ 20: over the adaptive", (ours - adaptive)[3:].min(), -0.2)


def jun(data: Path, targets: Targets) -> None:
    names = "lena", "cameraman", "boat", "goldhill", "barbara"
    images = [read(data / "classic" / f"{name}.png") for name in names]
    psf = td.psf.gaussian(1.0, 7)
    vaguelette = partial(td.VagueletteDeconvolution, psf, border="periodic")
    methods = {
        "degraded input": torch.clone,
        "`WienerDeconvolution`": td.WienerDeconvolution(psf, border="periodic"),
        "`ConstrainedLeastSquares`": td.ConstrainedLeastSquares(psf, border="periodic"),
        "vaguelette: steps 1 and 2 on one level": vaguelette(levels=1, entropy=0, smoothing=0),
        "on four levels": vaguelette(entropy=0, smoothing=0),
        "and the entropy rule": vaguelette(smoothing=0),
        "and smoothing: `VagueletteDeconvolution`": vaguelette(),
        "`ForWaRD`": td.ForWaRD(psf, border="periodic"),
    }
    scores = []
    for snr in (10, 15, 20, 25, 30):
        results = []
        for seed, x in enumerate(images):
            blurred = td.psf.blur(x, psf, "periodic")
            y = td.add_noise(blurred, blurred.std() / 10 ** (snr / 20), seed=seed)
            tuned = max(
                score(torch.from_numpy(wiener(y[0].numpy(), psf.numpy(), weight, clip=False)), x[0])
                for weight in np.logspace(-3, 1, 25)
            )
            results.append([tuned, *(score(method(y), x) for method in methods.values())])
        scores.append(np.mean(results, 0))
    tuned, *_, ours, forward = columns = np.transpose(scores)
    titles = ["scikit-image's least squares, tuned against the truth", *methods]
    rows = [[title, figures(values)] for title, values in zip(titles, columns, strict=True)]
    table("Jun et al. (2009): five images", ["", "PSNR at SNR 10 / 15 / 20 / 25 / 30 dB"], rows)
    targets.at_least("Jun et al.: least lead over tuned least squares", (ours - tuned).min(), 0)
    targets.at_least("ForWaRD: least lead over tuned least squares", (forward - tuned).min(), 0.5)


PAPERS = {"eom-kim": eom_kim, "song": song, "cho-lee": cho_lee, "woo-kim": woo_kim, "jun": jun}

if __name__ == "__main__":
    parser = data_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PAPERS, default=list(PAPERS))
    options = parser.parse_args()
    checked = Targets()
    for paper in options.only:
        PAPERS[paper](options.data, checked)
    sys.exit(checked.report())
