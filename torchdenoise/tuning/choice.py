"""Choosing a loss whose assumptions hold for the noise of the images."""

import warnings

import torch
from torch import Tensor

from ..functional.analysis import Analysis, departures_from_white
from ..noise.mad import mad_sigma
from ..tiling.tiles import crop_tile
from .examples import Example
from .ranks import mean_over_ranks
from .teacher import Teacher

_EXAMINED_IMAGES = 8
_SAMPLE_SIDE = {2: 256, 3: 48}  # Of the region in which the noise's distribution is examined.
_MAX_SKEWNESS, _MAX_KURTOSIS = 0.25, 4.0
_MAX_CHANNEL_RATIO, _MIN_MAD_RATIO = 1.5, 0.8
_CORRELATED = "correlated between pixels"


def choose_loss(
    named: str | None, examples: list[Example], teacher: Teacher, deblurs: bool
) -> tuple[str, str]:
    """Return the loss and the reason for it. Warn if the images contradict the user's choice."""
    has_sigma, has_clean = examples[0].sigma is not None, examples[0].clean is not None
    loss = named or ("supervised" if has_clean else "sure")
    if has_sigma and loss != "sure":
        raise ValueError(f"sigma is for loss='sure', not {loss!r}; give the module its own sigma=")
    reason = "it was named" if named else "sigma was given" if has_sigma else "pairs were given"
    if loss == "supervised":
        return loss, reason
    if deblurs:
        raise ValueError(f"a deblurrer needs clean images: {loss} would teach it to keep the blur")

    images = [example.noisy for example in examples[:_EXAMINED_IMAGES]]
    analyses = [teacher.analyze(image) for image in images]
    objection = _objection(loss, teacher, images, analyses, has_sigma)
    if not named and not has_sigma:
        reason = objection or "the noise is white and Gaussian"
        if mean_over_ranks(torch.tensor(float(bool(objection)), device=teacher.device)):
            loss, reason = "distill", objection or "the noise on another rank is not white"
    elif objection:
        warnings.warn(
            f"loss={loss!r} is not valid for these images, as {objection}, so the module may get "
            "worse. Give clean images, or leave out loss and sigma",
            stacklevel=3,
        )
    doubts = [text for analysis in analyses for text in analysis.warnings]
    if loss == "distill" and doubts:
        warnings.warn(
            f"the targets come from denoise, which reports: {doubts[0]}. To follow that advice, "
            "denoise the images yourself, and give the results to fit as clean",
            stacklevel=3,
        )
    return loss, reason


def _objection(
    loss: str, teacher: Teacher, images: list[Tensor], analyses: list[Analysis], has_sigma: bool
) -> str | None:
    """What the noise is like, if `loss` is not valid for it."""
    if loss == "distill":
        return None
    verdicts = [
        _against_sure(teacher, x, one, has_sigma) if loss == "sure" else _against_blind_spot(one)
        for x, one in zip(images, analyses, strict=True)
    ]
    reasons = [verdict for verdict in verdicts if verdict]
    # A few images may be misjudged, above all if they are small.
    is_common = 4 * len(reasons) > len(images)
    return f"the noise is {max(reasons, key=reasons.count)}" if is_common else None


def _departures(analysis: Analysis) -> list[str]:
    if analysis.profile is None or analysis.noise == "none":
        return []
    return departures_from_white(analysis.profile)


def _against_blind_spot(analysis: Analysis) -> str | None:
    return _CORRELATED if "correlated" in _departures(analysis) else None


def _against_sure(
    teacher: Teacher, image: Tensor, analysis: Analysis, has_sigma: bool
) -> str | None:
    departures, profile = _departures(analysis), analysis.profile
    if analysis.noise == "none" or profile is None:
        return None if has_sigma else "too weak to measure"
    if analysis.noise not in ("white", *departures):
        return f"of the kind {analysis.noise!r}"
    if "correlated" in departures:
        return _CORRELATED
    # Noise that is independent between R, G and B is about as strong in luminance as in chroma.
    levels = profile.sigma.transpose(0, 1).flatten(1).mean(1)
    if analysis.color == "rgb" and levels.max() > _MAX_CHANNEL_RATIO * levels.min():
        return "correlated between the channels"
    if has_sigma:  # It may be a map, which describes noise that varies.
        return None
    if departures:
        return departures[0]
    if mad_sigma(image).square().mean().sqrt() < _MIN_MAD_RATIO * analysis.sigma:
        return "stronger than its finest scale shows"
    return None if _is_gaussian(teacher, image) else "not Gaussian"


def _is_gaussian(teacher: Teacher, image: Tensor) -> bool:
    size = image.shape[2:]
    sides = [min(side, _SAMPLE_SIDE[len(size)]) for side in size]
    centre = crop_tile([(a - b) // 4 * 2 for a, b in zip(size, sides, strict=True)], sides, size)
    crop = centre.of(image).to(teacher.device)
    noise = crop - teacher.denoise(crop, teacher.measure(image).in_tile(centre))
    noise = (noise - noise.mean()) / noise.std()
    return bool((noise**3).mean().abs() < _MAX_SKEWNESS and (noise**4).mean() < _MAX_KURTOSIS)
