"""Resampling a PSF to the pixel size of the image that it is to deblur."""

import math
from collections.abc import Callable

import numpy as np

from ..inputs.arguments import MAX_PSF_SIZE
from ..io.formats.spacing import Spacing

_TOLERANCE = 0.01  # Declared sizes are often rounded.
_MAX_RATIO, _MAX_VALUES = 20, 2**22
_OPT_OUT_HINT = "pass --no-resample-psf to use it unchanged"


def match_psf_spacing(
    psf: np.ndarray, source: Spacing, target: Spacing, warn: Callable[[str], object]
) -> np.ndarray | None:
    """Resample the PSF to `target` spacing. Return None unless `source` is known to differ."""
    steps = enumerate(zip(source, target, strict=True), -len(source))
    ratios = {dim: a / b for dim, (a, b) in steps if a and b and abs(a / b - 1) > _TOLERANCE}
    if not ratios:
        return None
    kind = "pixels" if len(source) == 2 else "voxels"
    sizes = f"the image's {kind} are {_format(target)} and the PSF's are {_format(source)}"
    if not all(1 / _MAX_RATIO <= ratio <= _MAX_RATIO for ratio in ratios.values()):
        advice = f"check their units, or {_OPT_OUT_HINT}"
        raise ValueError(f"{sizes}, too different to resample the PSF; {advice}")
    shape = [
        2 * _radius(side, ratios[dim]) + 1 if dim in ratios else side
        for dim, side in enumerate(psf.shape, -psf.ndim)
    ]
    if max(shape) > MAX_PSF_SIZE or math.prod(shape) > max(_MAX_VALUES, psf.size):
        advice = f"crop it, or {_OPT_OUT_HINT}"
        raise ValueError(f"{sizes}, and the resampled PSF would be too large; {advice}")
    warn(f"{sizes}, so the PSF is resampled; {_OPT_OUT_HINT}")
    for dim in sorted(ratios, key=ratios.__getitem__):  # Shrinking first keeps the arrays small.
        psf = np.moveaxis(_resample_axis(np.moveaxis(psf, dim, -1), ratios[dim]), -1, dim)
    return psf


def _format(spacing: Spacing) -> str:
    return "×".join(f"{step:.4g}" if step else "?" for step in reversed(spacing)) + " µm"


def _radius(side: int, ratio: float) -> int:
    return math.ceil((side // 2 + 0.5) * ratio - 0.5 - 1e-9)


def _resample_axis(values: np.ndarray, ratio: float) -> np.ndarray:
    """Integrate over each new pixel along the last axis, which preserves the sum and the centre.

    The cumulative sum is interpolated by monotone cubics (PCHIP), so no value turns negative.
    """
    side, values = values.shape[-1], values.astype(float)
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 1)])
    left, right = padded[..., :-1], padded[..., 1:]
    slopes = np.divide(2 * left * right, left + right, np.zeros_like(left), where=left * right > 0)
    radius = _radius(side, ratio)
    edges = np.clip((np.arange(-radius, radius + 2) - 0.5) / ratio + side // 2 + 0.5, 0, side)
    cell = np.minimum(edges.astype(int), side - 1)
    t = edges - cell
    cumulative = left.cumsum(-1)[..., cell] + values[..., cell] * t * t * (3 - 2 * t)
    cumulative += t * (1 - t) * (slopes[..., cell] * (1 - t) - slopes[..., cell + 1] * t)
    result = np.diff(cumulative)
    return result if (values < 0).any() else result.clip(0)  # Remove negative rounding errors.
