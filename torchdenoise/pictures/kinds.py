"""What an image's channels are, and so how a module is to be given them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..backend.records import changed
from ..core.groups import in_groups
from ..core.tiles import Tile
from ..inputs.images import as_batch, as_float, from_batch
from ..noise.profile import NoiseProfile
from .channels import are_unrelated
from .mosaic import as_colour_images, as_mosaic, colour_order, is_mosaic

COLORS = "auto", "rgb", "independent", "mosaic"
Tell = Callable[[str], object]


class Kind(NamedTuple):
    """Of one `(1, C, ...)` image: whether its channels go `apart`, or the `order` of its mosaic."""

    apart: bool = False
    order: tuple[int, ...] = ()

    def arranged(self, image: Tensor) -> Tensor:
        """The batch that stands for the image."""
        if self.order:
            return as_colour_images(as_float(image)[0, 0], self.order)
        return image.transpose(0, 1) if self.apart else image

    def arranged_sigma(self, sigma: Tensor | None, image: Tensor) -> Tensor | None:
        if sigma is None or sigma.numel() == 1:
            return sigma
        return self.arranged(sigma.expand_as(image) if self.order else sigma)

    def arranged_tile(self, tile: Tile) -> Tile:
        """Where in the batch a tile reads, if it starts on an even pixel."""
        if not self.order:
            return tile
        cells = [slice(part.start // 2, -(-part.stop // 2)) for part in tile.read[-2:]]
        size = *tile.size[:-2], *[-(-side // 2) for side in tile.size[-2:]]
        return changed(tile, read=(*tile.read[:-2], *cells), size=size)

    def restored(self, batch: Tensor, image: Tensor) -> Tensor:
        """The result for `image`, from that for its batch."""
        if self.order:
            return from_batch(as_mosaic(batch, self.order, tuple(image.shape[2:])), image)
        return batch.transpose(0, 1) if self.apart else batch


def check_color(color: str, channels: int) -> None:
    if channels != {"rgb": 3, "mosaic": 1}.get(color, channels):
        raise ValueError(f"color={color!r} does not fit an image of {channels} channel(s)")


def kind_of(image: Tensor, color: str, tell: Tell) -> Kind:
    """A volume is judged by its middle slice. `tell` hears of what was recognised."""
    planes = image[0] if image.ndim == 4 else image[0, :, image.shape[2] // 2]
    if len(planes) == 3:
        return Kind(color == "independent" or (color == "auto" and are_unrelated(planes)))
    if color == "auto" and len(planes) == 1 and is_mosaic(planes[0]):
        tell("it looks like a raw colour mosaic, and is denoised as one")
    elif color != "mosaic":
        return Kind()
    return Kind(order=colour_order(planes[0]))


def by_kind(module: Any, color: str, x: Tensor, sigma: Any, tell: Tell = lambda _: None) -> Tensor:
    """Run a module on each image as what its channels are."""
    batch, noise = as_batch(x, "image", module._spatial_ndim), module._noise_for(x, sigma)
    check_color(color, batch.shape[1])
    if not batch.numel() or isinstance(noise, NoiseProfile):
        return module(x, sigma)

    def one(image: Tensor, noise: Tensor | None) -> Tensor:
        kind = kind_of(image, color, tell)
        return kind.restored(module(kind.arranged(image), kind.arranged_sigma(noise, image)), image)

    return in_groups(one, batch, noise, singly=True).reshape(x.shape)
