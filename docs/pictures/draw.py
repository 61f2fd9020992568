"""Draws the pictures in this folder. Run it from the top folder: python -m docs.pictures.draw

The photographs come with PyWavelets (CC0), Matplotlib and scikit-image (public domain).
"""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import pywt.data
import skimage.data
import torch
from torch import Tensor

import torchdenoise as td
from tests.guides import run_guide
from tests.test_guides import read
from torchdenoise.cli.figures import draw_side_by_side

FOLDER = Path(__file__).resolve().parent
CAMERA = torch.tensor(pywt.data.camera())[None] / 255
DETAIL = ..., slice(110, 206), slice(200, 296)


def draw(name: str, clean: Tensor, degraded: Tensor, methods: dict, removed: bool = True) -> None:
    """Enlarged crops of the truth, the input and each result. Under them, what was removed."""
    results = {"input": degraded} | {title: method(degraded) for title, method in methods.items()}
    crops, below = {"ground truth": clean[DETAIL]}, [degraded - clean]
    for title, result in results.items():
        crops[f"{title}\n{td.psnr(result.clamp(0, 1), clean):.2f} dB"] = result[DETAIL]
        below.append(degraded - result)
    columns, panels = 3 if len(crops) in (6, 9) else 5 if len(crops) == 10 else 4, []
    for start in range(0, len(crops), columns):
        panels += list(crops.items())[start : start + columns]
        for k in range(start, min(start + columns, len(crops))) if removed else ():
            title = "removed" if k else "the true noise"
            panels.append(("", None) if k == 1 else (title, 0.5 + 2 * below[k][DETAIL]))
    draw_side_by_side(panels, FOLDER / name, columns)


def named(*modules: torch.nn.Module) -> dict[str, torch.nn.Module]:
    return {type(module).__name__: module for module in modules}


def draw_methods() -> None:
    noisy = td.add_noise(CAMERA, 20 / 255, seed=0)
    rules = td.WaveletThreshold, td.MedianDeviationThreshold, td.WaveletWiener
    rules += td.BivariateShrink, td.ContextThreshold, td.MixedPriorBayes
    redundant = {f"MixedPriorBayes, {t}": td.MixedPriorBayes(transform=t) for t in ("swt", "dtcwt")}
    draw("wavelets.jpg", CAMERA, noisy, named(*(rule() for rule in rules)) | redundant)
    filters = td.LocalWiener, td.ModifiedWiener, td.MedianFilter, td.SigmaFilter
    filters += td.BilateralFilter, td.NonLocalMeans, td.TotalVariation, td.DirichletAdaptiveFilter
    draw("local.jpg", CAMERA, noisy, named(*(kind() for kind in filters)))
    kinds = td.WienerDeconvolution, td.ConstrainedLeastSquares, td.VagueletteDeconvolution
    kinds += td.ForWaRD, td.RichardsonLucy, td.PlugAndPlayDeconvolution
    psf = td.psf.motion(15, 30)
    blurred = td.add_noise(td.psf.blur(CAMERA, psf), 0.01, seed=0)
    draw("deblurring.jpg", CAMERA, blurred, named(*(kind(psf) for kind in kinds)), removed=False)


def draw_camera_noise() -> None:
    """Shot noise in linear light, correlated as by demosaicing, and then a tone curve."""
    clean = torch.tensor(skimage.data.astronaut()).movedim(-1, 0)[:, :256] / 255
    clean, light = clean.roll((30, 20), (1, 2)), clean.roll((30, 20), (1, 2)) ** 2.2
    grain = td.add_noise(torch.zeros_like(light), 1, "correlated", width=0.8, seed=0)
    noisy = (light + grain * (0.012 * light + 1e-5).sqrt()).clamp(0, 1) ** (1 / 2.2)
    inside = partial(td.denoise, denoiser=td.MixedPriorBayes())
    methods = {"MixedPriorBayes alone": td.MixedPriorBayes(), "the same in denoise": inside}
    wavelets = {"LearnedShrinkage alone": td.LearnedShrinkage(), "denoise": td.denoise}
    draw("best.jpg", clean, noisy, methods | wavelets, removed=False)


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
    panels = [(f"{k}\n{td.psnr(x, clean):.2f} dB", x[None, :, 32]) for k, x in results.items()]
    draw_side_by_side(panels, FOLDER / "volumes.jpg", 3)


def draw_real_noise() -> None:
    """Part of the Hubble eXtreme Deep Field, which is in the public domain."""
    sky = torch.tensor(skimage.data.hubble_deep_field()).movedim(-1, 0)
    pair = {"as published": sky, "td.denoise": td.denoise(sky)}
    crops = [(title, (x[:, 180:330, 120:270] / 110) ** 0.8) for title, x in pair.items()]
    draw_side_by_side(crops, FOLDER / "before-after.jpg")


def draw_guides() -> None:
    def follow(name: str) -> Tensor:
        return run_guide(name, lambda *words: subprocess.check_call(["torchdenoise", *words]))[
            "truth"
        ]

    def files(*names: str) -> list[tuple[str, Tensor]]:
        return [(name, read(name) / 255) for name in names]

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        follow("photograph")
        draw_side_by_side(files("photo.png", "clean.png", "grain.png"), FOLDER / "photograph.jpg")
        stacks = {"ground truth": follow("microscope")}
        stacks |= {name: read(name) for name in ("stack.tif", "denoised.tif", "sharp.tif")}
        draw_side_by_side(
            [(k, x[8, None] / 110) for k, x in stacks.items()], FOLDER / "microscope.jpg"
        )
        follow("blur")
        panels = [*files("shaken.png", "estimated.png"), ("psf.png", read("psf.png") / 65535)]
        draw_side_by_side(panels + files("known.png"), FOLDER / "blur.jpg")
        follow("layer")
        before, after = files("new.png", "tuned.png")
        untuned = "before tuning", td.MixedPriorBayes()(before[1])
        draw_side_by_side([before, untuned, after], FOLDER / "layer.jpg")
        os.chdir(FOLDER)


if __name__ == "__main__":
    for part in (draw_methods, draw_camera_noise, draw_volumes, draw_real_noise, draw_guides):
        part()
