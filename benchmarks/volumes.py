"""Volumes and video: quality and speed beside BM4D and scikit-image, deblurring, and scaling."""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import bm4d
import numpy as np
import tifffile
import torch
from common import Targets, data_parser, read, score, table
from large import run_command
from skimage import restoration
from timing import milliseconds, peak_megabytes
from torch import Tensor

import torchdenoise as td

SIGMA, DEPTHS = 25, (72, 720)
IN_3D = {"spatial_dims": 3}


def stack(path: Path) -> Tensor:
    return torch.from_numpy(tifffile.imread(path).astype(np.float32))


def by_slice(module: td.Denoiser, x: Tensor) -> Tensor:
    return module(x[:, None], SIGMA)[:, 0]


def timed(method: Callable[[], object]) -> tuple[Tensor, float]:
    start = time.perf_counter()
    return torch.as_tensor(method()), time.perf_counter() - start


def wavelets(x: Tensor) -> Tensor:
    return torch.from_numpy(restoration.denoise_wavelet(x.numpy(), SIGMA, rescale_sigma=True))


def denoising(data: Path, targets: Targets) -> None:
    learned, mixed, rows = td.LearnedShrinkage(**IN_3D), td.MixedPriorBayes(**IN_3D), []
    for name in ("brainweb", "carphone", "foreman"):
        x = td.add_noise(clean := stack(data / f"volumes/{name}.tif"), SIGMA, seed=0)
        results = by_slice(td.LearnedShrinkage(), x), learned(x, SIGMA), td.denoise(x, **IN_3D)
        scores = [score(result, clean) for result in (*results, mixed(x, SIGMA), wavelets(x))]
        times = milliseconds({"ours": lambda x: mixed(x, SIGMA), "theirs": wavelets}, x, 2)
        speed = times["theirs"] / times["ours"]
        rows.append([name, *(f"{value:.2f}" for value in scores), f"{speed:.1f}×"])
        if name != "brainweb":
            targets.at_least(f"{name}: over frame by frame", scores[1] - scores[0], 1.8)
        targets.at_most(f"{name}: lost when blind", scores[1] - scores[2], 0.3)
        targets.at_least(f"{name}: MixedPriorBayes over scikit-image", scores[3] - scores[4], 0.5)
        targets.at_least(f"{name}: its speed-up", speed, 1)
    ours = "slice by slice", "`LearnedShrinkage`", "`denoise`, blind", "`MixedPriorBayes`"
    table("Whole stacks", ["σ = 25", *ours, "scikit-image wavelets", "speed-up on that"], rows)


def against_bm4d(data: Path, targets: Targets) -> None:
    clean = stack(data / "volumes/brainweb.tif")[58:122, 60:156, 42:138]
    x, learned = td.add_noise(clean, SIGMA, seed=0), td.LearnedShrinkage(**IN_3D)
    learned(x, SIGMA)
    theirs, their_time = timed(lambda: bm4d.bm4d(x.numpy(), SIGMA))
    ours, our_time = timed(lambda: learned(x, SIGMA))
    scores = score(ours, clean), score(theirs.float(), clean)
    rows = zip(("`LearnedShrinkage`", "`bm4d`"), scores, (our_time, their_time), strict=True)
    header = ["brainweb, central 64×96×96", "PSNR", "seconds"]
    table("BM4D", header, [[name, f"{db:.2f}", f"{seconds:.1f}"] for name, db, seconds in rows])
    targets.at_least("over bm4d", scores[0] - scores[1], 0)
    targets.at_least("speed-up on bm4d", their_time / our_time, 20)


def hard_stacks(data: Path, targets: Targets) -> None:
    brain = stack(data / "volumes/brainweb.tif")[:, 36:180, 2:178]
    car, man = stack(data / "volumes/carphone.tif"), stack(data / "volumes/foreman.tif")
    pages = [read(path)[0, :144, :176] for path in sorted((data / "set12").glob("*.png"))]
    stacks = {
        "two slices": brain[90:92],
        "three frames": car[:3],
        "every fourth slice": brain[50:130:4],
        "every twelfth slice": brain[18:162:12],
        "a cut after every second frame": torch.cat(
            [car[:2], man[:2, :144, :176], brain[90:92]] * 2
        ),
        "unrelated pages": torch.stack(pages),
    }
    rows = []
    for name, clean in stacks.items():
        x, gains = td.add_noise(clean, SIGMA, seed=0), []
        for kind in (td.LearnedShrinkage, td.MixedPriorBayes, td.LocalWiener):
            gains.append(score(kind(**IN_3D)(x, SIGMA), clean) - score(by_slice(kind(), x), clean))
        blind = score(td.denoise(x, **IN_3D), clean) - score(td.denoise(x[:, None])[:, 0], clean)
        rows.append([name, *(f"{gain:.2f}" for gain in (blind, *gains))])
        targets.at_least(f"{name}: over slice by slice", round(min(blind, gains[0]), 2), 0)
    ours = "`denoise`", "`LearnedShrinkage`", "`MixedPriorBayes`", "`LocalWiener`"
    table("Hard stacks", ["gain over slice by slice", *ours], rows)


def deblurring(data: Path, targets: Targets) -> None:
    clean, x, psf = (stack(data / f"deconv/bars_{n}.tif") for n in ("actual", "data", "kernel"))
    x, options = x * (clean.sum() / x.sum()), {"border": "periodic", **IN_3D}
    results = {
        "input": x,
        "Richardson-Lucy, 160 iterations": td.RichardsonLucy(psf, 160, **options)(x),
    }
    kinds = td.WienerDeconvolution, td.ConstrainedLeastSquares, td.ForWaRD, td.RichardsonLucy
    for kind in (*kinds, td.PlugAndPlayDeconvolution):
        results[f"`{kind.__name__}`"] = kind(psf, **options)(x)
    scores = [float(td.psnr(result, clean, 65535)) for result in results.values()]
    table("Bars", ["bars", "PSNR"], zip(results, (f"{db:.2f}" for db in scores), strict=True))
    targets.at_least("plug-and-play over Richardson-Lucy", scores[-1] - scores[1], 0.5)


def photon_stack(data: Path, targets: Targets) -> None:
    """Part of the MRI phantom through a microscope's blur, with 500 photons at full scale."""
    scene, psf = stack(data / "volumes/brainweb.tif"), td.psf.gaussian((2, 1.2, 1.2), **IN_3D)
    scene, box = scene * (500 / scene.max()), (..., slice(8, 40), slice(48, 144), slice(48, 144))
    light, clean = td.psf.blur(scene, psf, **IN_3D)[box].relu(), scene[box]
    x = td.add_noise(light, 0, "poisson-gaussian", gain=1, seed=0, **IN_3D)
    lucy = [td.RichardsonLucy(psf, count, **IN_3D)(x) for count in (5, 7, 10, 14, 20, 28, 40)]
    groups = [x], lucy, [td.RichardsonLucy(psf, **IN_3D)(x)], [td.deconvolve(x, psf, **IN_3D)]
    scores = [max(float(td.psnr(v, clean, 500, **IN_3D)) for v in group) for group in groups]
    header = ["input", "Richardson-Lucy at its best iteration", "`RichardsonLucy`", "`deconvolve`"]
    table("A stack with photon noise", header, [[f"{db:.2f}" for db in scores]])
    targets.at_least("plug-and-play over the best iteration", scores[-1] - scores[1], 0)


def long_stack(data: Path, depth: int) -> np.ndarray:
    frames = tifffile.imread(data / "volumes/carphone.tif")
    frames = np.pad(frames, ((0, 600), (56, 56), (40, 40)), "symmetric")[:depth]
    return (
        frames + 1000.0 + 25 * np.random.default_rng(0).standard_normal(frames.shape, "f4")
    ).astype("u2")


def scaling_in_memory(data: Path, targets: Targets) -> None:
    module, stacks = (
        td.MixedPriorBayes(**IN_3D),
        [torch.from_numpy(long_stack(data, n)) for n in DEPTHS],
    )
    times = [milliseconds({"": module}, x, 2)[""] * 1e6 / x.numel() for x in stacks]
    sizes = [peak_megabytes(module, x) * 1e6 / x.numel() for x in stacks]
    header = [
        "in memory",
        "ns per voxel at 72×256²",
        "at 720×256²",
        "bytes per voxel at 72×256²",
        "at 720×256²",
    ]
    table(
        "Ten times the voxels",
        header,
        [["`MixedPriorBayes`", *(f"{v:.0f}" for v in times + sizes)]],
    )
    targets.at_most("MixedPriorBayes: growth of time a voxel", times[1] / times[0], 1.6)
    targets.at_most("MixedPriorBayes: growth of memory a voxel", sizes[1] / sizes[0], 1.1)


def scaling_of_files(data: Path, targets: Targets) -> None:
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.tif"), Path(folder, "out.tif")
        for depth in (8, 8, *DEPTHS):  # The first may compile kernels, and the second is the start.
            tifffile.imwrite(source, long_stack(data, depth), metadata={"axes": "ZYX"})
            runs[depth] = run_command(
                "run", source, "-o", target, "--overwrite", "--spatial-dims", 3
            )
    times = [1e9 * (runs[n][0] - runs[8][0]) / ((n - 8) * 256**2) for n in DEPTHS]
    peaks = [runs[n][1] for n in DEPTHS]
    header = [
        "method",
        "ns per voxel at 72×256²",
        "at 720×256²",
        "peak GB at 72×256²",
        "at 720×256²",
    ]
    row = ["`auto`", *(f"{t:.0f}" for t in times), *(f"{g:.1f}" for g in peaks)]
    table("Ten times the voxels, on the command line", header, [row])
    targets.at_most("auto: growth of time a voxel", times[1] / times[0], 1.6)
    targets.at_most("auto: growth of peak memory", peaks[1] / peaks[0], 1.6)


PARTS = {
    part.__name__: part
    for part in (
        denoising,
        against_bm4d,
        hard_stacks,
        deblurring,
        photon_stack,
        scaling_in_memory,
        scaling_of_files,
    )
}

if __name__ == "__main__":
    parser = data_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options, checked = parser.parse_args(), Targets()
    torch.set_grad_enabled(False)
    for chosen in options.only:
        PARTS[chosen](options.data, checked)
    sys.exit(checked.report())
