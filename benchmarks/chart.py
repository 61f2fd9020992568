"""Draws PSNR against time on Set12, for our denoisers and the peers'."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import peers
import scipy.signal
import torch
from common import data_parser, read, score, table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from timing import SIGMA

import torchdenoise as td

OURS = {
    "LocalWiener": td.LocalWiener(),
    "SigmaFilter": td.SigmaFilter(),
    "BilateralFilter": td.BilateralFilter(),
    "TotalVariation": td.TotalVariation(),
    "NonLocalMeans": td.NonLocalMeans(),
    "WaveletThreshold": td.WaveletThreshold(),
    "MixedPriorBayes": td.MixedPriorBayes(),
    "BivariateShrink, swt": td.BivariateShrink(transform="swt"),
    "LearnedShrinkage": td.LearnedShrinkage(),
}
PEERS = {
    "scikit-image wavelets": peers.wavelet,
    "SciPy Wiener": peers.by_plane(scipy.signal.wiener, 5, SIGMA**2),
    "OpenCV bilateral": peers.opencv_bilateral,
    "scikit-image TV": peers.total_variation,
    "scikit-image NL-means": peers.non_local_means,
    "bm3d": peers.bm3d,
}


def add_labels(axes: Axes, labels: list[tuple[str, tuple[float, float]]]) -> None:
    """Put each label on the first side of its point where it covers no other label or point."""
    axes.figure.draw_without_rendering()
    points = axes.transData.transform([point for _, point in labels])
    taken = [Bbox([point - 5, point + 5]) for point in points]
    sides = [(7, 0, "left"), (-7, 0, "right"), (0, 11, "center"), (0, -11, "center")]
    sides += [(dx, dy, side) for dy in (10, -10) for dx, _, side in sides[:2]]
    for name, point in labels:
        text = axes.annotate(
            name, point, (0, 0), textcoords="offset points", fontsize=9, va="center"
        )
        for *offset, side in sides:
            text.set(position=offset, ha=side)
            if not (box := text.get_window_extent()).count_overlaps(taken):
                break
        taken.append(box)


def draw(points: dict[str, tuple[float, float]], output: Path) -> None:
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    axes = figure.subplots()
    for group, is_peer, marker in (("torchdenoise", False, "o"), ("peers", True, "s")):
        own = [point for name, point in points.items() if (name in PEERS) == is_peer]
        axes.scatter(*zip(*own, strict=True), marker=marker, label=group)
    axes.set(xscale="log", xlabel="milliseconds per megapixel", ylabel="PSNR, dB")
    axes.set_title(f"Set12 at σ = {255 * SIGMA:g}, on {torch.get_num_threads()} CPU threads")
    costs = [cost for cost, _ in points.values()]
    axes.set_xlim(min(costs) / 8, max(costs) * 3)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    add_labels(axes, list(points.items()))
    figure.savefig(output, dpi=100)


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--output", type=Path, default=Path("docs/pictures/chart.png"))
    options = parser.parse_args()
    images = [read(path)[None] for path in sorted((options.data / "set12").glob("*.png"))]
    inputs = [td.add_noise(image / 255, SIGMA, seed=seed) for seed, image in enumerate(images)]
    megapixels, points = sum(image.numel() for image in images) / 1e6, {}
    ours = {name: partial(module, sigma=SIGMA) for name, module in OURS.items()}
    for name, method in (ours | {"denoise (σ not given)": td.denoise} | PEERS).items():
        method(inputs[0])
        start = time.perf_counter()
        results = [method(x)[0] for x in inputs]
        cost = 1000 * (time.perf_counter() - start) / megapixels
        pairs = zip(results, images, strict=True)
        scores = [score(255 * torch.as_tensor(r).reshape(x.shape), x) for r, x in pairs]
        points[name] = cost, float(np.mean(scores))
    draw(points, options.output)
    rows = [[name, f"{quality:.2f}", f"{cost:.0f}"] for name, (cost, quality) in points.items()]
    table("Set12", ["method", "PSNR", "ms per megapixel"], rows)


if __name__ == "__main__":
    main()
