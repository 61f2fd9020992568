"""Loading benchmark images, the scoring protocol, and printing results."""

import argparse
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torchdenoise as td


def data_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    default = os.environ.get("TORCHDENOISE_DATA")
    parser.add_argument(
        "--data", type=Path, default=default, required=not default, help="folder of image sets"
    )
    return parser


def read(path: Path, mode: str | None = None, size: tuple[int, int] | None = None) -> Tensor:
    """An image as `(C, H, W)` floats from 0 to 255; `size` is (width, height)."""
    with Image.open(path) as file:
        image = file.convert(mode or ("RGB" if file.mode.startswith("RGB") else "L"))
    if size:
        image = image.resize(size, Image.Resampling.LANCZOS)
    return torch.from_numpy(np.atleast_3d(np.array(image, np.float32))).movedim(-1, 0).contiguous()


def score(result: Tensor, clean: Tensor) -> float:
    """PSNR after clamping to the valid range, with no border cropped."""
    return float(td.psnr(result.clamp(0, 255), clean, 255))


@torch.no_grad()
def mean_score(
    method: Callable[[Tensor, float], Tensor], images: Sequence[Tensor], sigma: float
) -> float:
    """The mean score over images with unclipped Gaussian noise, seeded by their position."""
    noisy = (td.add_noise(image, sigma, seed=seed) for seed, image in enumerate(images))
    pairs = zip(noisy, images, strict=True)
    return float(np.mean([score(method(x, sigma), clean) for x, clean in pairs]))


def figures(values: Iterable[float | None], digits: int = 2) -> str:
    return " / ".join("–" if value is None else f"{value:.{digits}f}" for value in values)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


class Targets:
    """Collects the targets that a benchmark checks, and ends it with status 1 if one is missed."""

    def __init__(self) -> None:
        self.rows: list[tuple[str, str, str]] = []

    def at_least(self, what: str, value: float, target: float) -> None:
        self.rows.append((f"{what} ≥ {target:g}", f"{value:.2f}", self._verdict(value >= target)))

    def at_most(self, what: str, value: float, target: float, known: float | None = None) -> None:
        """`known` bounds a miss that the docs report. It is shown, and fails only if it grows."""
        as_known = known is not None and target < value <= known
        verdict = "missed, as documented" if as_known else self._verdict(value <= target)
        self.rows.append((f"{what} ≤ {target:g}", f"{value:.2f}", verdict))

    @staticmethod
    def _verdict(met: bool) -> str:
        return "met" if met else "MISSED"

    def report(self) -> int:
        table("Targets", ["target", "measured", ""], self.rows)
        return int(any(verdict == "MISSED" for *_, verdict in self.rows))
