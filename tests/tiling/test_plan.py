import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from torchdenoise.tiling.dask import plan_chunks
from torchdenoise.tiling.plan import plan_tiles
from torchdenoise.tiling.tiles import TilingRequest

sides, halos, grids = st.integers(1, 300), st.integers(0, 20), st.sampled_from([1, 2, 8])


@given(st.tuples(sides, sides), st.integers(8, 90), halos, grids, st.booleans())
def test_tiles_cover_each_pixel_once_with_their_halo(size, tile, halo, grid, is_request):
    options = {"request": TilingRequest(tile, None)} if is_request else {"limit": tile}
    counts = np.zeros(size)
    for one in plan_tiles(size, halo, grid, **options):
        counts[one.target] += 1
        for read, keep, target, side in zip(one.read, one.keep, one.target, size, strict=True):
            assert read.start % grid == 0 and read.start + keep.start == target.start
            assert read.start <= max(0, target.start - halo)
            assert read.stop >= min(side, target.stop + halo)
    assert (counts == 1).all()


def test_an_axis_is_cut_only_if_that_saves_memory_or_is_requested():
    assert len(plan_tiles((120, 121), 10, limit=100)) == 2
    assert len(plan_tiles((120, 121), 10, limit=100, request=TilingRequest(100, None))) == 4
    assert len(plan_tiles((500, 500), None, limit=100)) == 1


@given(st.lists(st.integers(1, 60), min_size=1, max_size=30), st.integers(1, 4), grids)
def test_dask_chunks_start_on_the_grid_and_hold_a_halo(chunks, cells, grid):
    edges = plan_chunks(chunks, cells * grid, grid)
    assert edges[0] == 0 and edges[-1] == sum(chunks) and not np.any(np.array(edges[:-1]) % grid)
    assert len(edges) == 2 or np.diff(edges).min() >= cells * grid
