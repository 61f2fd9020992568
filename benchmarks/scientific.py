"""`denoise` on scientific data: many channels, complex values, faint events, and shared noise."""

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


def complex_values(data: Path, _: Targets) -> None:
    magnitude = stack(data / "volumes/brainweb.tif")[90]
    rows, columns = torch.meshgrid(
        *[torch.linspace(-1, 1, n) for n in magnitude.shape], indexing="ij"
    )
    clean = torch.polar(magnitude / magnitude.max(), 12 * rows**2 + 5 * columns)
    x = torch.complex(td.add_noise(clean.real, 0.1, seed=0), td.add_noise(clean.imag, 0.1, seed=1))
    inside, bayes = clean.abs() > 0.2, td.MixedPriorBayes(transform="swt")
    results = {
        "input": x,
        '`MixedPriorBayes(transform="swt")`': bayes(x),
        "`denoise`": td.denoise(x),
    }
    lines = [
        [name, f"{_psnr(y.abs(), clean.abs()):.2f}", f"{(y / clean).angle()[inside].std():.3f}"]
        for name, y in results.items()
    ]
    table("A complex image, σ = 0.1", ["", "PSNR of the magnitude", "phase error, radians"], lines)


def _stars(width: float) -> np.ndarray:
    points = np.zeros((384, 384))
    points[24::48, 24::48] = 1
    return ndimage.gaussian_filter(points, width)


def _flashes(radius: float, frames: int) -> np.ndarray:
    y, x = np.mgrid[:192, :192]
    cell = 6 * (y // 32) + x // 32
    start = np.random.default_rng(0).integers(3, 19, 36)[cell]
    since = np.arange(24)[:, None, None] - start
    return 1.0 * ((np.hypot(y % 32 - 16, x % 32 - 15) < radius) & (since >= 0) & (since < frames))


def _share_kept(shapes: np.ndarray, significance: float) -> float:
    """On a background of 100 photons. The significance is that of a matched filter."""
    count = ndimage.label(shapes > 0.05 * shapes.max())[1]
    events = shapes * 10 * significance / np.sqrt(np.square(shapes).sum() / count)
    x = np.random.default_rng(1).poisson(100 + events).astype(np.float32)
    aperture, result = events > 0.03 * events.max(), td.denoise(x, spatial_dims=x.ndim)
    return float((result[aperture] - 100).sum() / (x[aperture] - 100).sum())


def _false_events(shape: tuple[int, ...]) -> float:
    """Per million pixels of pure noise, the regions that are changed by more than half of σ."""
    x = np.random.default_rng(2).poisson(100, shape).astype(np.float32)
    count = ndimage.label(np.abs(td.denoise(x, spatial_dims=x.ndim) - 100) > 5)[1]
    return 1e6 * count / x.size


def faint_events(_: Path, targets: Targets) -> None:
    events = {
        "a star, FWHM 2 pixels": _stars(0.85),
        "a star, FWHM 3 pixels": _stars(1.3),
        "a star, FWHM 6 pixels": _stars(2.55),
        "a flash of radius 2, one frame": _flashes(2, 1),
        "a flash of radius 4, one frame": _flashes(4, 1),
        "a flash of radius 7, one frame": _flashes(7, 1),
        "a flash of radius 2, three frames": _flashes(2, 3),
    }
    levels, rows = (3, 5, 7, 10), []
    false = {2: _false_events((2048, 2048)), 3: _false_events((32, 256, 256))}
    for name, shapes in events.items():
        shares = [_share_kept(shapes, level) for level in levels]
        rows.append([name, *(f"{share:.0%}" for share in shares), f"{false[shapes.ndim]:.0f}"])
        targets.at_least(f"{name}: kept at 7σ", shares[2], 0.7)
    header = ["", *(f"{level}σ" for level in levels), "false events per million pixels"]
    table("The share of a faint event's flux that is kept", header, rows)


def correlated_slices(data: Path, targets: Targets) -> None:
    white, rows = torch.randn(25, 96, 96, generator=torch.Generator().manual_seed(0)), []
    noises = {"independent": white[:16]}
    for width in (0.5, 1.5):
        blurred = ndimage.gaussian_filter1d(white.numpy(), width, 0)[4:20]
        noises[f"blurred across slices, width {width}"] = torch.from_numpy(blurred)
    for share in (0.2, 0.5, 1):
        fixed = share**0.5 * white[-1] + (1 - share) ** 0.5 * white[:16]
        noises[f"{share:.0%} of it the same in all slices"] = fixed
    names = "brainweb", "carphone"
    stacks = [stack(data / f"volumes/{name}.tif")[40:56, 32:128, 32:128] for name in names]
    for name, noise in noises.items():
        gains = []
        for clean in stacks:
            x = clean + 20 * noise / noise.std()
            together, apart = td.denoise(x, spatial_dims=3), td.denoise(x[:, None])[:, 0]
            gains.append(_psnr(together, clean) - _psnr(apart, clean))
        rows.append([name, *(f"{gain:.2f}" for gain in gains)])
        targets.at_least(f"{name}: over slice by slice", min(gains), -0.1)
    table("A volume's lead over slice by slice, σ = 20", ["noise", *names], rows)


PARTS = {
    part.__name__: part
    for part in (hyperspectral, diffusion, complex_values, faint_events, correlated_slices)
}

if __name__ == "__main__":
    parser = data_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options, checked = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", UserWarning)
    for chosen in options.only:
        PARTS[chosen](options.data, checked)
    sys.exit(checked.report())
