import sys
import traceback
from pathlib import Path

import astropy.units
import numpy as np
import pytest
import torch
import xarray
from PIL import Image
from torchvision import tv_tensors

import torchdenoise as td
from tests.support import close, estimate_may_be_doubtful, noisy, photograph


def test_each_kind_of_image_comes_back_as_that_kind():
    pixels = (noisy(3, 40, 40).clamp(0, 1) * 255).byte()
    expected, array = td.denoise(pixels).movedim(0, -1).numpy(), pixels.movedim(0, -1).numpy()
    assert not np.array_equal(expected, array)
    assert np.array_equal(td.denoise(array, channel_axis=-1), expected)
    assert np.array_equal(td.denoise(Image.fromarray(array)), expected)
    noise_map = np.full(array.shape, 20.0)
    close(
        torch.tensor(td.denoise(array, noise_map, channel_axis=-1)),
        td.denoise(array, 20, channel_axis=-1),
        1,
    )
    turned = array.astype(">u2")[::-1, :, 0]
    assert td.denoise(turned).dtype == turned.dtype
    assert np.array_equal(td.denoise(array, strength=0, channel_axis=2), array)


def test_bad_input_is_named():
    for image, options, message in [
        (np.zeros((16, 16, 3)), {}, "channel_axis=-1"),
        (np.zeros((16, 16)), {"channel_axis": -1}, "channel_axis"),
        ("photo.png", {}, "got str"),
        (np.zeros((16, 16)), {"strength": -1}, "strength"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            td.denoise(image, **options)


@estimate_may_be_doubtful
def test_slips_of_scale_and_rounding_draw_warnings_and_sound_calls_none():
    clean = photograph(96, 96)
    with pytest.warns(UserWarning, match="sigma is 25.*give 0.098"):
        td.denoise(clean, 25)
    with pytest.warns(UserWarning, match="as floats"):
        td.denoise(torch.poisson(clean / 2).short())
    for level in (0, 1, 10):
        td.denoise(td.add_noise((clean * 255).byte(), level), level or None)
        td.denoise(td.add_noise(torch.full((64, 64), 128, dtype=torch.uint8), level))


def test_denoise_leaves_random_numbers_alone_and_reads_no_file_twice(monkeypatch):
    x = noisy(3, 16, 16)
    expected, state = td.denoise(x), torch.get_rng_state()
    for name in ("torch.set_rng_state", "torch.random.set_rng_state", "pathlib.Path.read_bytes"):
        monkeypatch.setattr(name, None)
    assert torch.equal(td.denoise(x), expected) and torch.equal(torch.get_rng_state(), state)


def test_a_unit_coordinates_and_a_tensor_type_are_kept():
    x = noisy(3, 24, 28)
    expected, sigma = td.denoise(x, 0.1), 100 * astropy.units.mJy
    flux = td.denoise(x.numpy() * astropy.units.Jy, sigma)
    assert flux.unit == astropy.units.Jy
    close(expected, flux.value)
    image = td.denoise(tv_tensors.Image(x), 0.1)
    assert type(image) is tv_tensors.Image and torch.equal(image, expected)
    labelled = xarray.DataArray(
        x.numpy(), {"band": list("rgb")}, ("band", "y", "x"), "scan", {"k": 1}
    )
    for source in (labelled, labelled.chunk(16)):
        result = td.denoise(source, xarray.full_like(labelled[:, 0, 0], 0.1))
        assert (result.chunks is None) == (source.chunks is None)
        xarray.testing.assert_identical(result * 0, labelled * 0)
        assert result.attrs == {"k": 1}
        close(expected, result.values)


def test_a_call_is_at_most_24_frames_deep_and_enters_one_forward(monkeypatch):
    x, deepest, entered = noisy(3, 64, 400).repeat(1, 1, 2), 0, []
    monkeypatch.setattr(td.LearnedShrinkage, "_largest_tile", 150)
    package = str(Path(td.__file__).parent)
    td.denoise(x)  # Compiling a kernel goes deeper.

    def watch(frame, event, _):
        nonlocal deepest
        if event == "call" and frame.f_code.co_filename.startswith(package):
            codes = [f.f_code for f, _ in traceback.walk_stack(frame)]
            deepest = max(deepest, sum(code.co_filename.startswith(package) for code in codes))
            entered.append(codes.count(td.Denoiser.forward.__code__))

    sys.setprofile(watch)
    try:
        td.denoise(x)
    finally:
        sys.setprofile(None)
    assert 15 < deepest <= 24 and max(entered) == 1


@pytest.mark.filterwarnings("ignore:rounding")
def test_a_valid_pixel_that_would_become_nodata_gets_the_next_integer():
    x = torch.ones(40, 40, dtype=torch.uint8)
    x[:10], x[30, 30] = 0, 3

    class Black(torch.nn.Module):
        def forward(self, x):
            return 0 * x - 1

    result = td.denoise(x, 0.5, denoiser=Black(), nodata=0)
    assert torch.equal(result, x.clamp(max=1))
