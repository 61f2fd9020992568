"""Our results beside the papers' tables, and the targets that follow from them."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pywt
import torch
from common import Targets, data_parser, figures, mean_score, read, score, table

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


def eom_kim(data: Path, targets: Targets) -> None:
    images = [read(data / "classic" / f"{name}.png") for name in ("lena", "barbara")]

    def measure(module: torch.nn.Module) -> list[float]:
        return [mean_score(module, [x] * DRAWS, sigma) for x in images for sigma in EOM_SIGMAS]

    rows = []
    for name, (module, printed, tolerance) in EOM_ROWS.items():
        ours = measure(module)
        rows.append([name, *map(figures, (ours[:4], printed[:4], ours[4:], printed[4:]))])
        gap = np.abs(np.subtract(ours, printed)).max()
        targets.at_most(f"Eom and Kim, {name}: largest gap to the paper", gap, tolerance)
    ours = measure(td.MixedPriorBayes())
    rows.append(["`MixedPriorBayes()`", figures(ours[:4]), "", figures(ours[4:]), ""])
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


PAPERS = {"eom-kim": eom_kim, "song": song, "cho-lee": cho_lee}

if __name__ == "__main__":
    parser = data_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PAPERS, default=list(PAPERS))
    options = parser.parse_args()
    checked = Targets()
    for paper in options.only:
        PAPERS[paper](options.data, checked)
    sys.exit(checked.report())
