"""Restoring pages as they are read: one by one, or in slabs (consecutive slices) of a volume."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ..io.formats import Page
from ..ops.axes import per_axis
from ..tiling.plan import plan_tiles
from ..tiling.tiles import Tile, single_tile
from .pages import apply_options, store
from .restore import Restorer, unwrap_tiled

_SLAB_VALUES = 2**24  # Output values per slab, unless the halo requires a thicker slab.


def restore_pages(
    restorer: Restorer,
    volume_restorer: Callable[[], Restorer],
    dtype: str | None,
    nodata: float | None,
    pages: Iterator[Page],
) -> Iterator[Page]:
    """Yield the restored pages in their original order, each as soon as it is finished."""
    first = next(pages)
    restorer = volume_restorer() if first.geometry.is_3d_by_default else restorer
    pages = map(partial(apply_options, dtype, nodata), chain(iter([first]), pages))
    if restorer.module.spatial_dims == 2:
        return map(partial(_restore_page, restorer), pages)
    return _restore_volumes(restorer, pages)


def _restore_page(restorer: Restorer, page: Page) -> Page:
    store(page, restorer.for_page(page)(page.colours, page))
    return page


def _restore_volumes(restorer: Restorer, pages: Iterator[Page]) -> Iterator[Page]:
    volumes: dict[int, _Volume] = {}  # Unfinished volumes, by the index of their first slice.
    waiting = deque[tuple[Page, _Volume]]()
    for page in pages:
        page.notes += page.geometry.notes
        indices = page.geometry.volume or (page.index,)
        volume = volumes.pop(indices[0], None) or _Volume(indices, page, restorer)
        volume.add(page)
        if volume.slabs:
            volumes[indices[0]] = volume
        waiting.append((page, volume))
        while waiting and waiting[0][0].index in waiting[0][1].done:
            yield waiting.popleft()[0]


class _Volume:
    """Buffers the pages that the remaining slabs need, and their original colours."""

    def __init__(self, indices: tuple[int, ...], first: Page, restorer: Restorer) -> None:
        self.indices, self.done, self.restorer = indices, set[int](), restorer.for_page(first)
        self.pages: dict[int, Page] = {}
        self.colours: dict[int, np.ndarray] = {}
        module = unwrap_tiled(self.restorer.module)
        self.slabs = deque(_plan_slabs(len(indices), first.colours.size, module))

    def add(self, page: Page) -> None:
        self.pages[page.index], self.colours[page.index] = page, page.slices.copy()
        while self.slabs and all(k in self.colours for k in self.indices[self.slabs[0].read[0]]):
            self._restore(self.slabs.popleft())

    def _restore(self, slab: Tile) -> None:
        read, written = self.indices[slab.read[0]], self.indices[slab.target[0]]
        stack = np.concatenate([self.colours[k] for k in read])
        result = self.restorer(stack, self.pages[written[0]])
        by_page = result.reshape(len(read), -1, *result.shape[1:])
        for index, colours in zip(written, by_page[slab.keep], strict=True):
            store(self.pages.pop(index), colours)
        self.done.update(written)
        for index in self.indices[: self.slabs[0].read[0].start if self.slabs else None]:
            self.colours.pop(index, None)


def _plan_slabs(depth: int, slice_size: int, module: Any) -> list[Tile]:
    """Plan slabs for slices of `slice_size` values. A module without a halo gets one slab."""
    if getattr(module, "halo", None) is None:
        return single_tile([depth])
    halo, grid = (per_axis(sides, 3)[0] for sides in (module.halo, module.grid))
    return plan_tiles([depth], halo, grid, max(_SLAB_VALUES // slice_size, 2 * halo, 1))
