"""`denoise` on many correlated channels: a hyperspectral cube and a diffusion MRI series."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from common import Targets, data_parser, table
from scipy import ndimage
from torch import Tensor
from volumes import stack

import torchdenoise as td


def hyperspectral(data: Path, targets: Targets) -> None:
    clean, rows = torch.from_numpy(np.load(data / "cubes/samson.npy")).float(), []
    spread = torch.rand(len(clean), 1, 1, generator=torch.Generator().manual_seed(0))
    for name, sigma in {
        "σ = 0.1": 0.1 + 0 * spread,
        "σ from 0.02 to 0.17": 0.02 + 0.15 * spread,
    }.items():
        x = td.add_noise(clean, sigma, seed=0)
        best = max(_psnr(_with_fixed_rank(x, sigma, rank), clean) for rank in range(2, 9))
        apart, ours = (
            _psnr(td.denoise(x, color=color), clean) for color in ("independent", "auto")
        )
        rows.append([name, *(f"{value:.2f}" for value in (apart, ours, best))])
        targets.at_most(f"samson, {name}: under the best fixed rank, dB", best - ours, 0.3)
    header = ["PSNR", "band by band", "`denoise`, blind", "the best fixed rank, with known σ"]
    table("Samson, 156 bands", header, rows)


def _with_fixed_rank(x: Tensor, sigma: Tensor, rank: int) -> Tensor:
    mean = x.mean((1, 2), keepdim=True)
    whitened = ((x - mean) / sigma).flatten(1)
    vectors = torch.linalg.svd(whitened, full_matrices=False).U[:, :rank]
    components = td.LearnedShrinkage()((vectors.T @ whitened).view(rank, 1, *x.shape[1:]), 1.0)
    return (vectors @ components.flatten(1)).view_as(x) * sigma + mean


def _psnr(result: Tensor, clean: Tensor) -> float:
    """For values from 0 to 1."""
    return float(-10 * (result - clean).square().mean().log10())


def diffusion_series(data: Path) -> tuple[Tensor, Tensor]:
    """Three images with b = 0 and 30 with b = 1000, of a simulated brain; and its mask."""
    brain = stack(data / "volumes/brainweb.tif")[70:118].numpy()
    brain = ndimage.zoom(brain / brain.max(), 0.4, order=1)
    generator, inside = np.random.default_rng(0), ndimage.binary_fill_holes(brain > 0.08)
    white, fluid = np.clip((brain - 0.45) / 0.15, 0, 1), np.clip((0.35 - brain) / 0.2, 0, 1)
    fibres = ndimage.gaussian_filter(generator.normal(size=(3, *brain.shape)), (0, 3, 3, 3))
    directions = generator.normal(size=(3, 30))
    fibres, directions = (v / np.linalg.norm(v, axis=0) for v in (fibres, directions))
    cosines = np.tensordot(directions.T, fibres, 1)
    decay = white * np.exp(-0.3 - 1.4 * cosines**2) + fluid * np.exp(-3.0)
    decay = decay + (1 - white - fluid) * np.exp(-0.8)
    unweighted = inside * (0.6 + 0.4 * fluid - 0.15 * white)
    series = unweighted * np.concatenate([np.ones((3, *brain.shape)), decay])
    return torch.from_numpy(series).float(), torch.from_numpy(inside)


def diffusion(data: Path, targets: Targets) -> None:
    from dipy.denoise.localpca import mppca

    methods = {
        "DIPY `mppca`": lambda x: torch.from_numpy(mppca(x.movedim(0, -1).numpy())).movedim(-1, 0),
        "`denoise`": lambda x: td.denoise(x, spatial_dims=3),
        '`denoise(noise="rician")`': lambda x: td.denoise(x, noise="rician", spatial_dims=3),
    }
    clean, inside = diffusion_series(data)
    x = torch.hypot(td.add_noise(clean, 0.05, seed=0), td.add_noise(0 * clean, 0.05, seed=1))
    td.denoise(x[:, :2], spatial_dims=3)  # Compiles the kernels.
    results = []
    for method in methods.values():
        start = time.perf_counter()
        results.append((_psnr(method(x)[:, inside], clean[:, inside]), time.perf_counter() - start))
    rows = [[name, f"{a:.2f}", f"{b:.1f}"] for name, (a, b) in zip(methods, results, strict=True)]
    table(
        "A diffusion series with Rician noise, σ = 0.05", ["", "PSNR in the head", "seconds"], rows
    )
    targets.at_least("diffusion: over mppca, dB", results[1][0] - results[0][0], 0)
    targets.at_least("diffusion: speed-up", results[0][1] / results[1][1], 1)


PARTS = {part.__name__: part for part in (hyperspectral, diffusion)}

if __name__ == "__main__":
    parser = data_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options, checked = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", UserWarning)
    for chosen in options.only:
        PARTS[chosen](options.data, checked)
    sys.exit(checked.report())
