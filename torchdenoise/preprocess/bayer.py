"""Raw Bayer mosaics, in which each 2×2 cell has one red, two green and one blue pixel."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.records import with_fields
from ..inputs.images import as_float
from ..ops.axes import add_spatial_axes
from ..ops.borders import crop_to, extend
from ..tiling.slices import middle_slice
from ..tiling.strips import normalised_strips, sample_strips
from ..tiling.tiles import Tile

_BLOCK = 8
_MIN_FRACTION = 0.04  # The fraction of the finest detail's energy that the pattern must have.


def is_mosaic(image: Tensor) -> bool:
    """Whether a `(1, 1, H, W)` image alternates from pixel to pixel, with one phase throughout."""
    if min(image.shape[2:]) < 4 * _BLOCK:
        return False
    x = normalised_strips(image)[0]
    down, across = x.diff(2, 1), x.diff(2, 2)
    rows, columns = (1 - 2 * (torch.arange(side - 2, device=x.device) % 2) for side in x.shape[1:])
    rows = rows[:, None]
    fractions = []
    for detail in (down * rows, across * columns, down.diff(2, 2) * rows * columns):
        means, energies = (F.avg_pool2d(v, _BLOCK) for v in (detail, detail.square()))
        means = means / energies.sqrt().clamp(min=1e-12)
        # Compare blocks with no common row or column, since banding is coherent along only one.
        fractions.append(float((means[:, 2:, 2:] * means[:, :-2, :-2]).mean()))
    return max(min(fractions[:2]), fractions[2]) > _MIN_FRACTION


def has_diagonal_green(mosaics: Tensor) -> Tensor:
    """For each of `(N, 1, ...)` mosaics, whether its greens lie on the cells' main diagonal."""
    cells = _cells(as_float(sample_strips(middle_slice(mosaics.detach()))))
    # The greens lie on the diagonal whose two planes are more alike.
    differences = (cells - cells.flip(1)).abs().mean((2, 3))
    return add_spatial_axes(differences[:, 0] < differences[:, 1], mosaics.ndim - 1)


def as_color_images(mosaics: Tensor, diagonal_green: Tensor) -> Tensor:
    """Split `(N, 1, ..., H, W)` into `(2N, 3, ..., h, w)`: a half-size RGB image per green."""
    red, green, other_green, blue = _as_rggb(_cells(as_float(mosaics)), diagonal_green).unbind(1)
    channels = torch.stack([red, green, blue, red, other_green, blue], 1)
    return channels.unflatten(1, (2, 3)).flatten(0, 1)


def as_mosaics(images: Tensor, diagonal_green: Tensor, size: tuple[int, ...]) -> Tensor:
    """Reassemble the mosaics. This is the inverse of `as_color_images`."""
    pairs = images.unflatten(0, (-1, 2))
    red, _, blue = pairs.mean(1).unbind(1)
    cells = _as_rggb(torch.stack([red, *pairs[:, :, 1].unbind(1), blue], 1), diagonal_green)
    return crop_to(F.pixel_shuffle(cells.movedim(1, -3), 2).movedim(-3, 1), size)


def half_size(tile: Tile) -> Tile:
    """Map a tile of a mosaic to its half-size colour images. It must start on an even pixel."""
    cells = [slice(part.start // 2, -(-part.stop // 2)) for part in tile.read[-2:]]
    size = *tile.size[:-2], *[-(-side // 2) for side in tile.size[-2:]]
    return with_fields(tile, read=(*tile.read[:-2], *cells), size=size)


def _cells(mosaics: Tensor) -> Tensor:
    """Rearrange the four pixels of each cell into channels."""
    even = extend(mosaics, tuple([(0, side % 2) for side in mosaics.shape[-2:]]), "reflect")
    return F.pixel_unshuffle(even.movedim(1, -3), 2).movedim(-3, 1)


def _as_rggb(cells: Tensor, diagonal_green: Tensor) -> Tensor:
    """Swap the columns of the cells whose first pixel is green. This is its own inverse."""
    return torch.where(diagonal_green, cells.unflatten(1, (2, 2)).flip(2).flatten(1, 2), cells)
