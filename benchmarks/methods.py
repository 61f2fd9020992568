"""Every method on the same images, with its defaults and no σ, under several faults."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from common import data_parser, read, score, table
from torch import Tensor

import torchdenoise as td

Fault = Callable[..., Tensor]
DENOISERS = [
    *("AutoDenoiser()", "LearnedShrinkage()", "NonLocalMeans()", "TotalVariation()"),
    *(
        "MixedPriorBayes()",
        'MixedPriorBayes(transform="swt")',
        'MixedPriorBayes(transform="dtcwt")',
    ),
    *("BivariateShrink()", "ContextThreshold()", "WaveletWiener()", "WaveletThreshold()"),
    *("MedianDeviationThreshold()", "BilateralFilter()", "ModifiedWiener()", "LocalWiener()"),
    *("SigmaFilter()", "DirichletAdaptiveFilter()", "MedianFilter()", "ImpulseFilter()"),
]
DEBLURRERS = [
    *("PlugAndPlayDeconvolution", "ForWaRD", "VagueletteDeconvolution"),
    *("WienerDeconvolution", "ConstrainedLeastSquares", "RichardsonLucy"),
]
NOISES: dict[str, Fault] = {
    **{f"σ = {sigma}": partial(td.add_noise, sigma=sigma) for sigma in (5, 25, 50)},
    "Gaussian and uniform": partial(td.add_noise, sigma=10, kind="gaussian-uniform"),
    "drifting": partial(td.add_noise, sigma=torch.linspace(2, 35, 256).expand(256, 256)),
    "correlated": partial(td.add_noise, sigma=15, kind="correlated"),
    "impulses": partial(td.add_noise, kind="impulse", amount=0.05),
}
BLURS = {
    "mild, σ = 2": (td.psf.gaussian(1.0), 2),
    "mild, σ = 20": (td.psf.gaussian(1.0), 20),
    "disk, σ = 2": (td.psf.disk(4), 2),
    "motion, σ = 10": (td.psf.motion(11, 30), 10),
}


@torch.no_grad()
def mean_psnr(
    method: Callable[[Tensor], Tensor], inputs: list[Tensor], truths: list[Tensor]
) -> str:
    return (
        f"{np.mean([score(method(x), truth) for x, truth in zip(inputs, truths, strict=True)]):.2f}"
    )


def denoising(images: list[Tensor]) -> None:
    noisy = [[fault(x, seed=seed) for seed, x in enumerate(images)] for fault in NOISES.values()]
    methods = {"input": torch.clone} | {
        f"`{name.removesuffix('()')}`": eval(f"td.{name}") for name in DENOISERS
    }
    rows = [
        [name, *[mean_psnr(f, inputs, images) for inputs in noisy]] for name, f in methods.items()
    ]
    table("Denoising", ["PSNR", *NOISES], rows)


def deblurring(images: list[Tensor]) -> None:
    frame, columns = (..., slice(16, -16), slice(16, -16)), []
    for psf, sigma in BLURS.values():
        blurred = [
            td.add_noise(td.psf.blur(x, psf)[frame], sigma, seed=seed)
            for seed, x in enumerate(images)
        ]
        methods = [torch.clone, td.AutoDenoiser(), *[getattr(td, name)(psf) for name in DEBLURRERS]]
        columns.append([mean_psnr(f, blurred, [x[frame] for x in images]) for f in methods])
    names = ["input", "`AutoDenoiser` alone", *[f"`{name}`" for name in DEBLURRERS]]
    table("Deblurring", ["PSNR", *BLURS], zip(names, *columns, strict=True))


if __name__ == "__main__":
    folder = data_parser(__doc__).parse_args().data / "set12"
    small = [read(path) for path in sorted(folder.glob("*.png"))[:7]]
    denoising(small)
    deblurring(small)
