"""Draws the pictures in this folder, from PyWavelets' photographs (CC0) and one of NASA's."""

from pathlib import Path

import pywt.data
import skimage.data
import torch

import torchdenoise as td
from torchdenoise.cli.figures import draw_side_by_side

CLEAN = torch.tensor(pywt.data.camera())[None] / 255


def draw(name: str, degraded: torch.Tensor, methods: dict[str, torch.nn.Module]) -> None:
    results = {"input": degraded} | {title: method(degraded) for title, method in methods.items()}
    panels = {
        f"{title}\n{td.psnr(result.clamp(0, 1), CLEAN):.2f} dB": result[:, 70:270, 150:350]
        for title, result in results.items()
    }
    draw_side_by_side(panels, Path(__file__).with_name(name), 4 if len(panels) in (7, 8) else 3)


def named(*modules: torch.nn.Module) -> dict[str, torch.nn.Module]:
    return {type(module).__name__: module for module in modules}


def draw_volumes() -> None:
    """A generated stack, cut across its slices."""
    field = td.add_noise(torch.zeros(64, 64, 64), 1, seed=0)
    field = td.psf.blur(field, td.psf.gaussian(4, spatial_dims=3), spatial_dims=3)
    steps = [(level - field / field.std()).mul(8).sigmoid() for level in (-0.8, 0.3, 0.7)]
    clean = 0.15 + 0.4 * steps[0] - 0.5 * steps[1] + 0.7 * steps[2]
    noisy, psf = td.add_noise(clean, 0.2, seed=1), td.psf.gaussian((3, 1.2, 1.2), spatial_dims=3)
    blurred = td.add_noise(td.psf.blur(clean, psf, spatial_dims=3), 0.01, seed=1)
    results = {
        "noisy": noisy,
        "slice by slice": td.denoise(noisy[:, None])[:, 0],
        "spatial_dims=3": td.denoise(noisy, spatial_dims=3),
        "blurred": blurred,
        "ForWaRD": td.ForWaRD(psf, spatial_dims=3)(blurred),
        "PlugAndPlayDeconvolution": td.PlugAndPlayDeconvolution(psf, spatial_dims=3)(blurred),
    }
    panels = {f"{name}\n{td.psnr(x, clean):.2f} dB": x[None, :, 32] for name, x in results.items()}
    draw_side_by_side(panels, Path(__file__).with_name("volumes.jpg"), 3)


def draw_real_noise() -> None:
    """Part of the Hubble eXtreme Deep Field, which is in the public domain."""
    sky = torch.tensor(skimage.data.hubble_deep_field()).movedim(-1, 0)
    pair = {"as published": sky, "td.denoise": td.denoise(sky)}
    crops = {title: (x[:, 180:330, 120:270] / 110) ** 0.8 for title, x in pair.items()}
    draw_side_by_side(crops, Path(__file__).with_name("before-after.jpg"))


if __name__ == "__main__":
    noisy = td.add_noise(CLEAN, 20 / 255, seed=0)
    rules = td.WaveletThreshold, td.WaveletWiener, td.BivariateShrink, td.ContextThreshold
    redundant = {f"MixedPriorBayes, {t}": td.MixedPriorBayes(transform=t) for t in ("swt", "dtcwt")}
    draw(
        "wavelets.jpg", noisy, named(*(rule() for rule in rules), td.MixedPriorBayes()) | redundant
    )
    filters = td.LocalWiener, td.ModifiedWiener, td.MedianFilter, td.SigmaFilter
    filters += td.BilateralFilter, td.NonLocalMeans, td.TotalVariation
    draw("local.jpg", noisy, named(*(kind() for kind in filters), td.DirichletAdaptiveFilter()))
    psf = td.psf.motion(15, 30)
    kinds = (
        td.WienerDeconvolution,
        td.ConstrainedLeastSquares,
        td.VagueletteDeconvolution,
        td.ForWaRD,
    )
    blurred = td.add_noise(td.psf.blur(CLEAN, psf), 0.01, seed=0)
    draw(
        "deblurring.jpg",
        blurred,
        named(*(kind(psf) for kind in (*kinds, td.PlugAndPlayDeconvolution))),
    )
    grainy = td.add_noise(CLEAN, 15 / 255, "correlated", width=1.0, seed=0)
    draw("best.jpg", grainy, named(td.MixedPriorBayes(), td.AutoDenoiser()))
    draw_real_noise()
    draw_volumes()
