"""Whole images to fit on, from tensors, a Dataset or a DataLoader, and those that are held out."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import chain, count
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from ..inputs.arguments import Numbers, numbers
from ..inputs.images import per_image, require_finite, require_one_shape, to_batch

HELD_OUT = 5  # One image, or one block of an image, in so many.
_MIN_IMAGES = 20  # With fewer, the held-out images would not stand for the others.
_MAX_HELD_OUT = 32


class Example(NamedTuple):
    """One `(1, C, H, W)` float image. `clean` and `sigma` are None if unknown.

    Its `number` in the data set decides which of its blocks are held out.
    """

    noisy: Tensor
    clean: Tensor | None
    sigma: Tensor | None
    number: int = 0


Groups = Iterator[list[Example]]


class Examples(NamedTuple):
    """Endless supplies of groups of images. Without `held_out`, blocks of each are held out."""

    training: Groups
    held_out: Groups | None


def read_examples(
    noisy: Any, clean: Any, sigma: Numbers | None, size: int, generator: torch.Generator, dims: int
) -> Examples:
    """Read groups of `size` images as they are needed. A loader keeps its batch size."""
    items: Sequence[list[Example]] | _Items
    is_indexable = hasattr(noisy, "__getitem__") and hasattr(noisy, "__len__")
    if isinstance(noisy, Tensor):
        items = [[example] for example in _examples_of(noisy, clean, sigma, dims)]
    elif isinstance(noisy, tuple) and len(noisy) == 2 and clean is None:
        raise TypeError("noisy is a pair: pass fit(module, noisy, clean), or a list of two images")
    elif isinstance(noisy, DataLoader | IterableDataset):
        if clean is not None:
            raise ValueError("clean must be omitted with a loader: have it yield (noisy, clean)")
        return Examples(_stream(noisy, sigma, dims), None)
    elif is_indexable and not hasattr(noisy, "shape"):
        items = _Items(noisy, clean, sigma, dims)
    else:
        raise TypeError(
            f"noisy must be a tensor, a list, a Dataset or a DataLoader; got {type(noisy).__name__}"
        )
    if len(items) == 0:
        raise ValueError("noisy has no images")
    indices = torch.arange(len(items))
    if len(items) < _MIN_IMAGES or len(items) <= size:
        return Examples(_shuffled(items, indices, size, generator), None)
    # Evenly spaced, as a data set is often sorted by scene or by camera.
    step = max(HELD_OUT, -(-len(items) // _MAX_HELD_OUT))
    is_held_out = indices % step == step // 2
    parts = indices[~is_held_out], indices[is_held_out]
    return Examples(*[_shuffled(items, part, size, generator) for part in parts])


def peek(groups: Groups) -> tuple[list[Example], Groups]:
    first = next(groups)
    return first, chain([first], groups)


class _Items:
    """A dataset's items, read as they are needed. An item may hold several images."""

    def __init__(self, noisy: Any, clean: Any, sigma: Numbers | None, dims: int) -> None:
        if clean is not None and len(clean) != len(noisy):
            raise ValueError(f"noisy has {len(noisy)} images but clean has {len(clean)}")
        self.noisy, self.clean, self.dims = noisy, clean, dims
        one_per_image = sigma is not None and numbers("sigma", sigma).shape == (len(noisy),)
        self.sigmas: Any = sigma if one_per_image else [sigma] * len(noisy)

    def __len__(self) -> int:
        return len(self.noisy)

    def __getitem__(self, index: int) -> list[Example]:
        noisy, clean = _split_pair(self.noisy[index])
        clean = clean if self.clean is None else _split_pair(self.clean[index])[0]
        return _examples_of(noisy, clean, self.sigmas[index], self.dims, index)


def _split_pair(item: Any) -> tuple[Any, Any]:
    """Split an item into (noisy, clean). A second entry that is a label is ignored."""
    if not isinstance(item, list | tuple):
        return item, None
    paired = len(item) > 1 and getattr(item[1], "ndim", 0) >= 2
    return item[0], item[1] if paired else None


def _examples_of(
    noisy: Any, clean: Any, sigma: Numbers | None, dims: int, first: int = 0
) -> list[Example]:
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
    maps = [images, truth, level]
    if not _squares_fit_float32(images):
        maps = [None if x is None else x.cpu().double() for x in maps]
    parts = [[None] * len(images) if x is None else x.split(1) for x in maps]
    return list(map(Example._make, zip(*parts, count(first), strict=False)))


def _squares_fit_float32(images: Tensor) -> bool:
    """A loss is in the square of the images' units, so it cannot be rescaled as they are."""
    largest = float(images.abs().max())
    return largest == 0 or 1e-12 < largest < 1e12


def _shuffled(
    items: Sequence[list[Example]] | _Items, indices: Tensor, size: int, generator: torch.Generator
) -> Groups:
    while True:
        # A single batch is not shuffled, because a module may have one PSF or σ per image.
        if len(indices) > size:
            indices = indices[torch.randperm(len(indices), generator=generator)]
        for group in indices.split(size):
            yield [example for index in group.tolist() for example in items[index]]


def _stream(loader: Any, sigma: Numbers | None, dims: int) -> Groups:
    for epoch in count():
        if hasattr(getattr(loader, "sampler", None), "set_epoch"):
            loader.sampler.set_epoch(epoch)
        item = None
        for item in loader:
            noisy, clean = _split_pair(item)
            lacks_channel_axis = getattr(noisy, "ndim", 0) == dims + 1
            if isinstance(loader, DataLoader) and lacks_channel_axis and loader.batch_size:
                noisy, clean = noisy[:, None], None if clean is None else clean[:, None]
            # A loader may shuffle, so all images get one number and the same held-out blocks.
            yield [one._replace(number=0) for one in _examples_of(noisy, clean, sigma, dims)]
        if item is None:
            raise ValueError("noisy yields no images")
