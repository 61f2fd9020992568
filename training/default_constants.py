"""Fits the default constants of total variation, non-local means and the bilateral filter."""

import argparse
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torchdenoise as td

SIGMAS = torch.tensor([10.0, 25.0, 50.0]).repeat(2)
CROP, STEPS = 64, 120


def discs() -> torch.Tensor:
    """Draw flat regions with sharp edges, as in drawings and man-made scenes."""
    image, grid = torch.full((256, 256), 128.0), torch.tensor(np.indices((256, 256)))
    for _ in range(80):
        distance = (grid - 256 * torch.rand(2, 1, 1)).norm(dim=0)
        image = image.lerp(255 * torch.rand(()), (5 + 40 * torch.rand(()) - distance).clamp(0, 1))
    return image


def crops(photographs: list[torch.Tensor]) -> torch.Tensor:
    chosen = [photographs[int(k)] for k in torch.randint(len(photographs), (len(SIGMAS),))]
    corners = [[int(torch.randint(side - CROP, ())) for side in x.shape] for x in chosen]
    return torch.stack(
        [x[None, i : i + CROP, j : j + CROP] for x, (i, j) in zip(chosen, corners, strict=True)]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photographs", type=Path, required=True, help="the Kodak images")
    paths = sorted(parser.parse_args().photographs.glob("*.png"))
    # Half are downscaled, which makes their detail as fine as that of a small image.
    grey = [Image.open(path).convert("L").reduce(factor) for path in paths for factor in (1, 2)]
    photographs = [torch.tensor(np.array(image, np.float32)) for image in grey]
    torch.manual_seed(0)
    photographs += [discs() for _ in grey]
    for kind in (td.TotalVariation, td.NonLocalMeans, td.BilateralFilter):
        torch.manual_seed(0)
        module = kind(learnable=tuple(kind().settings.keys() - {"sigma_gain"}))
        optimiser = torch.optim.Adam(module.parameters(), 0.05)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
        for _ in range(STEPS):
            clean = crops(photographs)
            errors = (module(td.add_noise(clean, SIGMAS), SIGMAS) - clean).square().mean((1, 2, 3))
            optimiser.zero_grad()
            (errors / SIGMAS).mean().backward()  # The error is roughly proportional to σ.
            optimiser.step()
            schedule.step()
        print(module, flush=True)


if __name__ == "__main__":
    main()
