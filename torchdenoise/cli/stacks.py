"""Restoring a file's pages as they come: each on its own, or in slabs of the volumes they make."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..io.formats import Page
from ..ops.axes import per_axis
from ..tiling.plan import plan_tiles
from ..tiling.tiles import Tile, single_tile
from .pages import store, with_options
from .restore import Restorer, untiled

_SLAB = 2**24  # Values that a slab adds to the result, unless its halo asks for more.


def restored_pages(
    restorer: Restorer, dtype: str | None, nodata: float | None, pages: Iterator[Page]
) -> Iterator[Page]:
    """The pages, in their order, each as soon as it is done."""
    pages = map(partial(with_options, dtype, nodata), pages)
    if restorer.module.spatial_dims == 2:
        return map(partial(_alone, restorer), pages)
    return _in_volumes(restorer, pages)


def _alone(restorer: Restorer, page: Page) -> Page:
    store(page, restorer.for_page(page)(page.colours, page))
    return page


def _in_volumes(restorer: Restorer, pages: Iterator[Page]) -> Iterator[Page]:
    volumes: dict[int, _Volume] = {}  # The unfinished ones, by their first slice.
    waiting = deque[tuple[Page, _Volume]]()
    for page in pages:
        page.notes += page.place.notes
        indices = page.place.volume or (page.index,)
        volume = volumes.pop(indices[0], None) or _Volume(indices, page, restorer)
        volume.add(page)
        if volume.slabs:
            volumes[indices[0]] = volume
        waiting.append((page, volume))
        while waiting and waiting[0][0].index in waiting[0][1].done:
            yield waiting.popleft()[0]


class _Volume:
    """Holds the pages that a slab still needs, and their colours as they were read."""

    def __init__(self, indices: tuple[int, ...], first: Page, restorer: Restorer) -> None:
        self.indices, self.done, self.restorer = indices, set[int](), restorer.for_page(first)
        self.pages: dict[int, Page] = {}
        self.colours: dict[int, np.ndarray] = {}
        self.slabs = deque(_slabs(len(indices), first.colours.size, untiled(self.restorer.module)))

    def add(self, page: Page) -> None:
        self.pages[page.index], self.colours[page.index] = page, page.slices.copy()
        while self.slabs and all(k in self.colours for k in self.indices[self.slabs[0].read[0]]):
            self._restore(self.slabs.popleft())

    def _restore(self, slab: Tile) -> None:
        read, own = self.indices[slab.read[0]], self.indices[slab.target[0]]
        result = self.restorer(np.concatenate([self.colours[k] for k in read]), self.pages[own[0]])
        by_page = result.reshape(len(read), -1, *result.shape[1:])
        for index, colours in zip(own, by_page[slab.keep], strict=True):
            store(self.pages.pop(index), colours)
        self.done.update(own)
        for index in self.indices[: self.slabs[0].read[0].start if self.slabs else None]:
            self.colours.pop(index, None)


def _slabs(depth: int, values: int, module: Any) -> list[Tile]:
    """For slices of so many values. A module that states no halo gets the whole volume."""
    if getattr(module, "halo", None) is None:
        return single_tile([depth])
    halo, grid = (per_axis(sides, 3)[0] for sides in (module.halo, module.grid))
    return plan_tiles([depth], halo, grid, max(_SLAB // values, 2 * halo, 1))
