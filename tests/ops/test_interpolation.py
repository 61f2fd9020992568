"""Interpolating a map to part of an image, and repeating samples."""

import pytest
from torch.nn import functional as F

from tests.support import assert_forms_agree, close, random
from torchdenoise.ops.blocks import upsample_nearest
from torchdenoise.ops.interpolation import upsample_region


@pytest.mark.parametrize("cells", [(1, 1), (3, 5), (37, 4)])
def test_a_region_is_a_crop_of_bilinear_interpolation(cells):
    x, size, region = random(2, 3, *cells), (37, 41), (slice(5, 50), slice(2, 21))
    expected = F.interpolate(x, size, mode="bilinear")[..., 5:, 2:21]
    close(upsample_region(x, size, region), expected, 1e-12)
    assert_forms_agree(lambda x: upsample_region(x, size, region), x)


@pytest.mark.parametrize("dim", [-1, -2, -3])
@pytest.mark.parametrize(("first", "count"), [(0, 8), (1, 6), (3, 5), (2, 1)])
def test_nearest_upsampling_repeats_each_sample(dim, first, count):
    x = random(2, 4, 4, 4)
    expected = x.repeat_interleave(2, dim).narrow(dim, first, count)
    close(upsample_nearest(x, dim, 2, first, count), expected, 0)
