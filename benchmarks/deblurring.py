"""The parts of `quality.py` that deblur."""

import io
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from blurred import Case, jpegs, star_field, with_photons, with_white_noise
from common import Targets, figures, read, score, table
from PIL import Image
from scipy.signal import fftconvolve
from shake import aligned_psnr, shake_psf
from skimage import restoration
from skimage.data import hubble_deep_field
from torch import Tensor

import torchdenoise as td

KINDS = {
    f"`{kind.__name__}`": kind
    for kind in (
        td.WienerDeconvolution,
        td.ConstrainedLeastSquares,
        td.VagueletteDeconvolution,
        td.ForWaRD,
        td.RichardsonLucy,
        td.PlugAndPlayDeconvolution,
    )
}
PNP, LUCY = "`PlugAndPlayDeconvolution`", "`RichardsonLucy`"
_PAD = 24


def _mirrored(case: Case, method: Callable[..., np.ndarray], *arguments: float) -> Tensor:
    """A function of scikit-image on each channel, with its borders mirrored so as not to ring."""
    psf = (case.psf / case.psf.sum()).numpy()
    planes = (np.pad(plane, _PAD, "symmetric") for plane in case.seen.numpy())
    results = [method(plane, psf, *arguments, clip=False) for plane in planes]
    return torch.from_numpy(np.stack(results)[:, _PAD:-_PAD, _PAD:-_PAD])


def _gain(result: Tensor, case: Case, top: float | None = None) -> float:
    result = result if top is None else result.clamp(0, top)
    return float(td.psnr(result, case.truth, 1) - td.psnr(case.seen, case.truth, 1))


def _summary(gains: list[float]) -> str:
    return figures([np.mean(gains), min(gains)])


def _kernels(data: Path) -> list[Tensor]:
    return [torch.tensor(np.loadtxt(file)).float() for file in sorted(data.glob("levin/*.txt"))]


def shake(data: Path, targets: Targets, _: int) -> None:
    scenes = [read(file) for file in sorted(data.glob("set12/*.png"))[:7]]
    cases = [
        with_white_noise(scene, psf, 2.55, seed)
        for psf in _kernels(data)
        for seed, scene in enumerate(scenes)
    ]
    means = {"input": np.mean([score(case.seen, case.truth) for case in cases])}
    for name, kind in KINDS.items():
        means[name] = np.mean([score(kind(case.psf)(case.seen), case.truth) for case in cases])
    rows = [[name, f"{mean:.2f}"] for name, mean in means.items()]
    table("Camera shake, 1% noise, not circular", ["", "PSNR after shake"], rows)
    least = {"`WienerDeconvolution`": 27.51, "`VagueletteDeconvolution`": 27.65}
    for name, target in (least | {"`ForWaRD`": 29.06, PNP: 30.8}).items():
        targets.at_least(f"camera shake: {name}", round(means[name], 2), target)


def mild(data: Path, targets: Targets, _: int) -> None:
    """Where a linear filter is hardest to beat."""
    psf, rows = td.psf.gaussian(1.0), []
    for name, every in (("set12", 1), ("bsd68", 6)):
        gains = []
        for seed, file in enumerate(sorted(data.glob(f"{name}/*.png"))[::every]):
            blurred = td.psf.blur(truth := read(file), psf, "periodic")
            y = td.add_noise(blurred, blurred.std() / 10**1.5, seed=seed)
            weights, arrays = np.logspace(-3.5, -1, 16), (y[0].numpy(), psf.numpy())
            tuned = (torch.from_numpy(restoration.wiener(*arrays, w, clip=False)) for w in weights)
            best = max(score(x[None], truth) for x in tuned)
            gains.append(score(td.ForWaRD(psf, border="periodic")(y), truth) - best)
        rows.append([f"{name}, {len(gains)} images", _summary(gains)])
        targets.at_least(f"{name}: ForWaRD over scikit-image's tuned wiener", np.mean(gains), 0.5)
    table(
        "Mild blur at 30 dB", ["mean / least", "`ForWaRD` over `wiener` at its best weight"], rows
    )


def jpeg(data: Path, targets: Targets, _: int) -> None:
    files = [data / f"set12/{n:02}.png" for n in (1, 3, 5)] + sorted(data.glob("cbsd68/*.png"))[
        ::23
    ]
    scenes = [read(file)[:, :256, :256] for file in files]
    psfs = [td.psf.disk(3), td.psf.gaussian(1.5), td.psf.motion(9, 30), _kernels(data)[1]]
    columns = []
    for quality in (95, 80):
        cases = list(jpegs(scenes, psfs, quality))
        gains = {
            name: [_gain(kind(case.psf)(case.seen), case, 255) for case in cases]
            for name, kind in KINDS.items()
        }
        for name, values in gains.items():
            targets.at_least(f"JPEG {quality}: {name}, mean", np.mean(values), 1.5)
            targets.at_least(f"JPEG {quality}: {name}, least", min(values), 0)
        best = gains["plug-and-play at its best single σ"] = [_at_best_sigma(c) for c in cases]
        gains["scikit-image's `wiener` at its best weight"] = [
            max(_gain(_mirrored(c, restoration.wiener, w), c, 255) for w in np.logspace(-3, 0, 13))
            for c in cases
        ]
        shortfall = np.mean(best) - np.mean(gains[PNP])
        targets.at_most(f"JPEG {quality}: plug-and-play under its best single σ", shortfall, 0.7)
        gains[f"{PNP} less its best single σ"] = list(np.subtract(gains[PNP], best))
        columns.append({name: _summary(values) for name, values in gains.items()})
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    table("JPEGs: gain over the input", ["mean / least", "quality 95", "quality 80"], rows)


def _at_best_sigma(case: Case) -> float:
    """σ rises by a fourth at a time, from the noise's own, until the gain falls."""
    module, sigma, best = td.PlugAndPlayDeconvolution(case.psf), 2.0, -np.inf
    while (gain := _gain(module(case.seen, sigma), case, 255)) > best:
        best, sigma = gain, 1.25 * sigma
    return best


def photons(data: Path, targets: Targets, _: int) -> None:
    gaussian, cells = (
        td.psf.gaussian,
        [read(f)[:, :256, :256] for f in sorted(data.glob("fmd/*_mean.png"))],
    )
    optics = [(gaussian(1.5), 2000), (gaussian(2), 300), (td.psf.disk(2.5), 5000)] * 2
    fields = [(150, 0.7, 0.01), (300, 1, 0.02), (100, 0.7, 0.005)]
    fields += [(80, 0.5, 0.002), (60, 0.8, 0.05), (400, 1, 0.01)]
    groups = {"cells": cells, "star fields": [star_field(k, *f) for k, f in enumerate(fields)]}
    sky = torch.tensor(hubble_deep_field().mean(2)).float()[None]
    groups["Hubble"] = [sky[:, i : i + 256, j : j + 256] for i in (0, 500) for j in (0, 350, 700)]
    columns, peer = [], "scikit-image's `richardson_lucy` at its best iteration"
    for group, scenes in groups.items():
        pairs = enumerate(zip(scenes, optics, strict=True))
        cases = [with_photons(scene, *optic, seed) for seed, (scene, optic) in pairs]
        gains = {
            name: [_gain(kind(case.psf)(case.seen), case) for case in cases]
            for name, kind in KINDS.items()
        }
        gains[peer] = [_at_best_iteration(case) for case in cases]
        for name, slack in ((PNP, 0), (LUCY, -0.5)):
            leads = np.subtract(gains[name], gains[peer])
            targets.at_least(f"{group}: {name} over the best iteration", leads.mean(), slack)
            gains[f"{name} less that, image by image"] = list(leads)
        columns.append({name: _summary(values) for name, values in gains.items()})
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    table("Blurred photon counts: gain over the input", ["mean / least", *groups], rows)


def _at_best_iteration(case: Case) -> float:
    """A loop finds the best of 500 iterations, and scikit-image is then run for that many."""
    counts = case._replace(seen=case.seen.relu())

    def estimates() -> Iterator[Tensor]:
        y, psf = np.pad(counts.seen[0], _PAD, "symmetric"), case.psf.numpy()
        x = np.ones_like(y)
        while True:
            x = x * fftconvolve(y / (fftconvolve(x, psf, "same") + 1e-12), np.flip(psf), "same")
            yield torch.from_numpy(x[None, _PAD:-_PAD, _PAD:-_PAD])

    best = 1 + int(np.argmax([_gain(x, case) for x in islice(estimates(), 500)]))
    return _gain(_mirrored(counts, restoration.richardson_lucy, best), case)


def blind_levin(data: Path, targets: Targets, _: int) -> None:
    captures, rows = np.load(data / "blind/levin.npz"), []
    blurred, sharp = (
        torch.tensor(captures[name] / 65535.0).float() for name in ("blurred", "sharp")
    )
    _deconvolve(blurred[0, 0])  # Compiles the kernels.
    for scene, kernel in np.ndindex(4, 4):
        y, truth, start = blurred[scene, kernel], sharp[scene, kernel], time.perf_counter()
        blind, seconds = _deconvolve(y)[0], time.perf_counter() - start
        known = _deconvolve(y, captures[f"psf{kernel}"])[0]
        rows.append([*(aligned_psnr(x, truth, 1) for x in (y, blind, known)), seconds])
    before, blind, known, seconds = np.transpose(rows)
    means = [f"{values.mean():.2f}" for values in (before, blind, known)]
    header = ["input", "`deconvolve`", "with the true PSF", "least gain", "most seconds"]
    table(
        "Levin's captures", header, [[*means, f"{min(blind - before):.2f}", f"{seconds.max():.1f}"]]
    )
    targets.at_least("Levin: mean", blind.mean(), 32.5)
    targets.at_least("Levin: least gain", min(blind - before), 3)
    targets.at_most("Levin: seconds", seconds.max(), 5)


def _deconvolve(*arguments: object) -> tuple[Tensor, bool]:
    """Also return whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        return td.deconvolve(*arguments), bool(caught)


def blind_photographs(data: Path, targets: Targets, _: int) -> None:
    scenes, gains = [read(file) for file in sorted(data.glob("cbsd68/*.png"))[3::8]], []
    for seed, scene in enumerate(scenes):
        case = with_white_noise(scene, shake_psf(13 + 4 * (seed % 3), 100 + seed), 1.5, seed)
        pixels = case.seen.round().clamp(0, 255).byte().movedim(0, -1).numpy()
        Image.fromarray(pixels).save(encoded := io.BytesIO(), "JPEG", quality=90)
        y = read(encoded)
        result, warned = _deconvolve(y)
        gains.append(aligned_psnr(result, case.truth, 255) - aligned_psnr(y, case.truth, 255))
        print(f"{gains[-1]:.2f} dB{', with a warning' * warned}", file=sys.stderr)
    kept = [min(99, score(_deconvolve(scene)[0], scene)) for scene in scenes]
    rows = [["shaken, JPEG 90: gain", _summary(gains)], ["sharp: PSNR, at most 99", _summary(kept)]]
    table("Colour photographs", [f"{len(scenes)} of CBSD68", "mean / least"], rows)
    targets.at_least("shaken JPEGs: mean gain", np.mean(gains), 3)
    targets.at_least("shaken JPEGs: least gain", min(gains), 3)
    targets.at_least("sharp photographs: least PSNR", min(kept), 35)


def blind_large(data: Path, targets: Targets, _: int) -> None:
    """The photograph is a mosaic of 12 megapixels."""
    scenes = [x for x in map(read, sorted(data.glob("cbsd68/*.png"))) if x.shape[1] == 321]
    rows = [torch.cat([scenes[(8 * k + n) % len(scenes)] for n in range(8)], 2) for k in range(10)]
    photo, psf = torch.cat(rows, 1), shake_psf(35, 7)
    blurred, start = td.add_noise(td.psf.blur(photo, psf), 1.5, seed=0), time.perf_counter()
    estimate, seconds = td.psf.estimate(blurred), time.perf_counter() - start
    y, truth = (x[:, :512, :512] for x in (blurred, photo))
    scores = [
        aligned_psnr(x, truth, 255) for x in (y, *(_deconvolve(y, k)[0] for k in (estimate, psf)))
    ]
    header = ["seconds for the PSF", "PSNR of a crop: input / estimated PSF / true PSF"]
    table("12 megapixels", header, [[f"{seconds:.0f}", figures(scores)]])
    targets.at_most("seconds for the PSF of 12 megapixels", seconds, 30)


def checks(data: Path, targets: Targets, _: int) -> None:
    """How often `deconvolve` warns, when the PSF that it is given is right, and when it is not."""
    counts = Counter[str]()
    scenes = [read(file)[:, :320, :320] for file in sorted(data.glob("bsd68/*.png"))[::6]]
    for seed, scene in enumerate(scenes):
        psf = [shake_psf(13, seed), td.psf.disk(3), shake_psf(21, seed)][seed % 3]
        right, other = (td.psf.blur(scene, k) for k in (psf, shake_psf(15, 50 + seed)))
        is_third = torch.arange(320) > 208
        for name, y in {
            "the right PSF": right,
            "a wrong PSF": other,
            "a third of the image is sharp": scene.where(is_third, right),
            "a third has another blur": other.where(is_third, right),
        }.items():
            counts[name] += _deconvolve(td.add_noise(y, 1.5, seed=0)[:, 16:-16, 16:-16], psf)[1]
    table("Warnings", ["", f"warnings in {len(scenes)} images"], counts.items())


PARTS = shake, mild, jpeg, photons, blind_levin, blind_photographs, blind_large, checks
