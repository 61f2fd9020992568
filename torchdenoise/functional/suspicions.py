"""Looking for faults that `denoise` leaves in place by default, as they may be the scene."""

from torch import Tensor

from ..preprocess.periodic import periodic_pattern
from ..preprocess.stripes import column_offsets
from ..tiling.slices import middle_slice

_LARGEST_SIDE, _SMALLEST_SIDE = 1024, 32
_VISIBLE = 0.004  # As a share of the image's range.
_MANY_HOT_PIXELS = 1e-3


def suspicions(x: Tensor, hot: Tensor, sigma: float, unit: float) -> list[str]:
    """For `(N, C, ...)` float images with noise of `sigma`, and the mask of their hot pixels.

    `unit` converts their values to those that the user knows.
    """
    x, messages = middle_slice(x), []
    for dim in (2, 3):
        side = min(x.shape[dim], _LARGEST_SIDE)
        x = x.narrow(dim, (x.shape[dim] - side) // 2, side)
    if (share := float(hot.sum()) / hot.numel()) > _MANY_HOT_PIXELS:
        messages.append(
            f"{share:.1%} of the pixels are isolated outliers, which are kept. If they are not "
            "stars or glints, give noise='impulse'"
        )
    if min(x.shape[2:]) < _SMALLEST_SIDE:
        return messages
    least = max(_VISIBLE * float(x.max() - x.min()), sigma / 5)
    for name, planes in (("column", x), ("row", x.mT)):
        # A detector's offsets are the same along the whole line, and a scene's seldom are.
        first, second = [column_offsets(half).diff() for half in planes.chunk(2, 2)]
        shared, differing = (
            root_mean_square(first + second) / 8**0.5,
            root_mean_square(first - second) / 8**0.5,
        )
        if shared > max(least, 2.5 * differing):
            messages.append(
                f"there seem to be {name} stripes of sigma {shared * unit:.2g}. If they are not "
                "part of the scene, give noise='stripes'"
            )
    if (level := root_mean_square(periodic_pattern(x, 30.0))) > least:
        messages.append(
            f"there seems to be a periodic pattern of sigma {level * unit:.2g}. If it is not part "
            "of the scene, give noise='periodic'"
        )
    return messages


def root_mean_square(values: Tensor) -> float:
    return float(values.cpu().double().square().mean().sqrt())
