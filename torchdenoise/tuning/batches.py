"""An endless supply of training batches from tensors, a Dataset or a DataLoader."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from ..inputs.arguments import Numbers, numbers
from ..inputs.images import per_image, require_finite, require_one_shape, to_batch
from ..ops.axes import spatial_axes
from ..ops.borders import region


class Batch(NamedTuple):
    """A batch of `(N, C, H, W)` float tensors. `clean` and `sigma` are None if unknown."""

    noisy: Tensor
    clean: Tensor | None
    sigma: Tensor | None


def batches(
    noisy: Any,
    clean: Any,
    sigma: Numbers | None,
    size: int,
    crop: int | None,
    generator: torch.Generator,
    dims: int,
) -> Iterator[Batch]:
    """Yield batches of `size` random crops of side at most `crop`. A loader keeps its batch size.

    Without `crop`, images stay whole, and those of another size go into a batch of their own.
    """
    is_indexable = hasattr(noisy, "__getitem__") and hasattr(noisy, "__len__")
    if isinstance(noisy, Tensor):
        groups = _shuffle(_split_images(_make_batch(noisy, clean, sigma, dims)), size, generator)
    elif isinstance(noisy, tuple) and len(noisy) == 2 and clean is None:
        raise TypeError("noisy is a pair: pass fit(module, noisy, clean), or a list of two images")
    elif isinstance(noisy, DataLoader | IterableDataset):
        if clean is not None:
            raise ValueError("clean must be omitted with a loader: have it yield (noisy, clean)")
        groups = _stream(noisy, sigma, dims)
    elif is_indexable and not hasattr(noisy, "shape"):
        groups = _shuffle(_Items(noisy, clean, sigma, dims), size, generator)
    else:
        raise TypeError(
            f"noisy must be a tensor, a list, a Dataset or a DataLoader; got {type(noisy).__name__}"
        )
    if crop is None:
        groups = (same_size for group in groups for same_size in _group_by_size(group))
    return (_random_crops(group, crop or sys.maxsize, generator) for group in groups)


def _group_by_size(group: list[Batch]) -> list[list[Batch]]:
    sizes = dict.fromkeys(item.noisy.shape[2:] for item in group)
    return [[item for item in group if item.noisy.shape[2:] == size] for size in sizes]


class _Items:
    """A dataset's items, read as they are needed."""

    def __init__(self, noisy: Any, clean: Any, sigma: Numbers | None, dims: int) -> None:
        if clean is not None and len(clean) != len(noisy):
            raise ValueError(f"noisy has {len(noisy)} images but clean has {len(clean)}")
        self.noisy, self.clean, self.dims = noisy, clean, dims
        one_per_image = sigma is not None and numbers("sigma", sigma).shape == (len(noisy),)
        self.sigmas: Any = sigma if one_per_image else [sigma] * len(noisy)

    def __len__(self) -> int:
        return len(self.noisy)

    def __getitem__(self, index: int) -> Batch:
        noisy, clean = _split_pair(self.noisy[index])
        clean = clean if self.clean is None else _split_pair(self.clean[index])[0]
        return _make_batch(noisy, clean, self.sigmas[index], self.dims)


def _split_pair(item: Any) -> tuple[Any, Any]:
    """Split an item into (noisy, clean). A second entry that is a label is ignored."""
    if not isinstance(item, list | tuple):
        return item, None
    paired = len(item) > 1 and getattr(item[1], "ndim", 0) >= 2
    return item[0], item[1] if paired else None


def _make_batch(noisy: Any, clean: Any, sigma: Numbers | None, dims: int) -> Batch:
    images = require_finite(to_batch(noisy, "noisy", dims), "noisy").detach()
    if images.numel() == 0:
        raise ValueError(f"noisy has no pixels; got shape {tuple(noisy.shape)}")
    truth = level = None
    if clean is not None:
        truth = require_finite(to_batch(clean, "clean", dims), "clean").detach()
        require_one_shape(noisy=noisy, clean=clean)
    if clean is not None and clean.is_floating_point() != noisy.is_floating_point():
        warnings.warn(
            f"noisy is {noisy.dtype} and clean is {clean.dtype}: are they on the same scale?",
            stacklevel=2,
        )
    if sigma is not None:
        level = per_image(sigma, noisy, dims=dims).detach().expand(images.shape)
    return Batch(images, truth, level)


def _split_images(batch: Batch) -> list[Batch]:
    return [
        Batch._make(None if part is None else part[index : index + 1] for part in batch)
        for index in range(len(batch.noisy))
    ]


def _shuffle(
    items: Sequence[Batch] | _Items, size: int, generator: torch.Generator
) -> Iterator[list[Batch]]:
    if len(items) == 0:
        raise ValueError("noisy has no images")
    while True:
        # A single batch is not shuffled, because a module may have one PSF or σ per image.
        count = len(items)
        order = torch.arange(count) if count <= size else torch.randperm(count, generator=generator)
        for indices in order.split(size):
            yield [items[index] for index in indices.tolist()]


def _stream(loader: Any, sigma: Numbers | None, dims: int) -> Iterator[list[Batch]]:
    epoch = 0
    while True:
        if hasattr(getattr(loader, "sampler", None), "set_epoch"):
            loader.sampler.set_epoch(epoch)
        item = None
        for item in loader:
            noisy, clean = _split_pair(item)
            lacks_channel_axis = getattr(noisy, "ndim", 0) == dims + 1
            if isinstance(loader, DataLoader) and lacks_channel_axis and loader.batch_size:
                noisy, clean = noisy[:, None], None if clean is None else clean[:, None]
            yield _split_images(_make_batch(noisy, clean, sigma, dims))
        if item is None:
            raise ValueError("noisy yields no images")
        epoch += 1


def _random_crops(group: list[Batch], crop: int, generator: torch.Generator) -> Batch:
    if len({(item.noisy.shape[1], item.clean is None) for item in group}) > 1:
        raise ValueError("noisy images need the same channel count, and all or none paired")
    axes = spatial_axes(group[0].noisy)
    sides = [min(crop, *(item.noisy.shape[dim] for item in group)) for dim in axes]

    def crop_item(item: Batch) -> list[Tensor | None]:
        starts = [
            int(torch.randint(size - side + 1, (), generator=generator))
            for size, side in zip(item.noisy.shape[2:], sides, strict=True)
        ]
        return [None if part is None else region(part, starts, sides) for part in item]

    columns: Any = zip(*map(crop_item, group), strict=True)
    return Batch._make(None if parts[0] is None else torch.cat(parts) for parts in columns)
