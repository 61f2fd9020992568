"""What `fit`, with its defaults, gains for the universal threshold on images it has not seen."""

import sys
import time

import torch
from common import Targets, data_parser, mean_score, read, table

import torchdenoise as td

SIGMA = 25


def main() -> int:
    data = data_parser(__doc__).parse_args().data
    files = sorted((data / "kodak").glob("*.png"))[:8]
    clean = torch.stack([read(file, "L")[:, 200:328, 200:328] for file in files])
    noisy = td.add_noise(clean, SIGMA, seed=0)
    others = [read(file) for file in sorted((data / "set12").glob("*.png"))]
    results = {}
    for loss in ("none", "supervised", "sure", "blind-spot"):
        layer = td.WaveletThreshold("universal", learnable=True)
        start = time.perf_counter()
        if loss != "none":
            truth = clean if loss == "supervised" else None
            td.fit(layer, noisy, truth, loss=loss, seed=0, progress=False)
        seconds = time.perf_counter() - start
        results[loss] = mean_score(lambda x, _, layer=layer: layer(x), others, SIGMA), seconds
    rows = [[loss, f"{score:.2f}", f"{seconds:.1f}"] for loss, (score, seconds) in results.items()]
    table("Eight 128² Kodak crops, σ = 25", ["loss", "PSNR on Set12", "seconds"], rows)
    targets, (tuned, seconds) = Targets(), results["supervised"]
    targets.at_least("gain with clean images, dB", tuned - results["none"][0], 1.5)
    targets.at_most("seconds with clean images", seconds, 20)
    targets.at_most("shortfall without them, dB", tuned - results["sure"][0], 0.3)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
