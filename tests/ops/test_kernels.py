"""Compare kernels with their reference implementations, and those with NumPy and SciPy."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import assert_forms_agree, close, plain, random
from torchdenoise.denoisers.learned.bands import band_energies, shrink_bands
from torchdenoise.denoisers.local_wiener import wiener_residual
from torchdenoise.denoisers.mixture.variational import expected_moments
from torchdenoise.denoisers.pyramid import denoise_in_basis, threshold_pyramid
from torchdenoise.ops.borders import extend
from torchdenoise.ops.channels import mix_channels
from torchdenoise.ops.detail import diagonal_detail
from torchdenoise.ops.filterbank import analyse, synthesise
from torchdenoise.ops.geometry import FilterBank
from torchdenoise.ops.knots import curve_at, sums_at_knots
from torchdenoise.ops.neighbours import window_median
from torchdenoise.ops.shrinkage import threshold_residual
from torchdenoise.ops.statistics import mean_square, median, running_sum
from torchdenoise.ops.windows import window_moments, window_sum
from torchdenoise.wavelets import DWT

sizes = st.tuples(st.integers(1, 20), st.integers(1, 140))


@st.composite
def banks(draw):
    size, stride = draw(sizes), draw(st.sampled_from([1, 2]))
    length = stride * draw(st.integers(1, 6))
    dilation = 1 if stride == 2 else draw(st.integers(1, 4))
    taps = np.random.default_rng(length).normal(size=(draw(st.sampled_from([1, 2])), length))
    extra = draw(st.integers(1, 9))
    band_size = tuple((n + extra) // stride for n in size)
    border = draw(st.sampled_from(["symmetric", "reflect", "zero", "periodic", "periodization"]))
    before = draw(st.integers(0, 12))
    taps = tuple(map(tuple, taps.tolist()))
    return FilterBank(taps, size, band_size, before, border, stride, dilation)


@given(banks())
def test_filter_bank_kernels_match_the_reference_and_are_adjoint(bank):
    x = random(2, *bank.size)
    with plain():
        expected = analyse(x, bank)
        low, high = (torch.randn_like(band) for band in expected)
        adjoint = synthesise(low, high, bank)
    torch.testing.assert_close(analyse(x, bank), expected)
    torch.testing.assert_close(synthesise(low, high, bank), adjoint)
    close((adjoint * x).sum(), (low * expected[0]).sum() + (high * expected[1]).sum(), 1e-8)


@given(sizes, st.sampled_from([1, 3, 5, 9]))
def test_window_operations(size, window):
    x = random(2, *size)
    mean = scipy.ndimage.uniform_filter(x, (1, window, window))
    variance = scipy.ndimage.uniform_filter(x * x, (1, window, window)) - mean**2
    close(window_sum(x, window), mean * window**2, 1e-10)
    close(torch.stack(window_moments(x, window)), np.stack([x.numpy() - mean, variance]), 1e-10)
    assert_forms_agree(lambda x: torch.stack(window_moments(x, window)) + 0 * x, x)
    assert_forms_agree(lambda x: window_median(x, window), x)
    noise_variance = random(1, 2, 1, 1).abs()
    assert_forms_agree(lambda x, v: wiener_residual(x, v, window) + x, x[None], noise_variance)


@given(sizes, st.sampled_from(["soft", "garrote"]))
def test_thresholding(size, mode):
    x, threshold = random(2, 3, *size), random(3, 1, 1).abs()
    assert_forms_agree(lambda x, t: threshold_residual(x, t, mode), x, threshold)


@pytest.mark.parametrize("mode", ["soft", "garrote"])
@pytest.mark.parametrize("bayes", [False, True])
def test_pyramid(mode, bayes):
    pyramid = DWT("db2", 3)._pyramid((33, 70))
    inputs = [random(2, 2, 33, 70), random(2, 1, 3, 3).abs()]
    if bayes:
        inputs.append(random(1, 2, 3, 3).abs())  # Some bands are then all noise.
    assert_forms_agree(
        lambda x, t, v=None: threshold_pyramid(x, pyramid, mode == "garrote", t, v), *inputs
    )


@pytest.mark.parametrize("size", [(1, 1), (2, 3), (33, 70)])
def test_pyramid_with_its_channels_mixed(size):
    basis = tuple(map(tuple, torch.linalg.qr(random(3, 3)).Q.tolist()))
    count, pyramid = 2 * torch.get_num_threads() + 1, DWT("db2", 3)._pyramid(size)
    inputs = random(count, 3, *size), random(count, 1, 3, 3).abs(), random(1, 3, 3, 3).abs()
    assert_forms_agree(lambda x, t, v: denoise_in_basis(x, basis, pyramid, False, t, v), *inputs)


@pytest.mark.parametrize(
    ("size", "height", "guided"), [(3, 2, True), (5, 70, False), (3, 66, True)]
)
def test_learned_bands(size, height, guided):
    image, noise, guide = random(3, 2, 1, height, 22)
    filters, constants = random(2, 7, size, size), random(2, 7)
    maps = random(2 + guided, 2, 7, height // 2 + size // 2, 11 + size // 2).abs()

    def bands_and_energies(image, noise, guide, filters, constants, maps):
        guide, maps = (guide, maps) if guided else (None, [*maps, None])
        results = shrink_bands(image, noise, guide, *filters, *constants, *maps)
        return torch.cat([x.flatten() for x in (results, *band_energies(image, guide, filters[0]))])

    rest = filters, constants, maps
    if guided:
        assert_forms_agree(bands_and_energies, image, noise, guide, *rest)
    else:
        assert_forms_agree(
            lambda x, n, *rest: bands_and_energies(x, n, None, *rest), image, noise, *rest
        )


def test_mixture_moments():
    assert_forms_agree(expected_moments, 3 * random(3, 5, 6), random(6, 37))


@given(sizes)
def test_statistics_detail_and_mixing(size):
    x = random(2, 3, *size)
    close(mean_square(x), np.mean(x.numpy() ** 2, -1), 1e-12)
    close(median(x), np.median(x, -1), 1e-12)
    matrix = tuple(map(tuple, random(3, 3).tolist()))
    for function in (mean_square, median, diagonal_detail, lambda x: mix_channels(x, matrix)):
        assert_forms_agree(function, x)
    assert_forms_agree(lambda x, onto: mix_channels(x, matrix, onto), x, x.flip(0))


@pytest.mark.parametrize("mode", ["soft", "hard", "garrote"])
def test_threshold_zero_changes_nothing(mode, both_forms):
    x = torch.tensor([[0.0, 1.0, -2.0]])
    assert not threshold_residual(x, torch.zeros(1, 1), mode).any()


def test_median_of_an_even_count_and_without_zeros(both_forms):
    assert median(torch.tensor([1.0, 2, 3, 4])) == 2.5
    planes = torch.tensor([[[0.0, 0, 0, 5, 1, 2]], [[0.0] * 6], [[0.0, 0, 4, 1, 2, 3]]])
    assert median(planes, True).flatten().tolist() == [2, 0, 2.5]


def test_median_of_more_than_2_to_the_24_values(both_forms):
    x = torch.arange(2**24 + 2, dtype=torch.float64)[None]
    assert median(x) == 2**23 + 0.5


def test_moments_are_accurate_on_a_large_offset(both_forms):
    x = torch.randn(32, 32).round()
    close(window_moments(x + 60000, 3)[1], window_moments(x.double(), 3)[1], 1e-5)


@pytest.mark.parametrize("count", [1, 2, 7, 64])
def test_the_deterministic_running_sum_is_cumsum(count, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    x = random(3, count)
    close(running_sum(x), np.cumsum(x.numpy(), -1), 1e-12)


@given(
    sizes,
    st.lists(st.integers(0, 30), min_size=4, max_size=4),
    st.sampled_from(["symmetric", "zero", "periodic"]),
)
def test_boundary_extension_matches_numpy(size, counts, border):
    x, margins = random(2, *size), (tuple(counts[:2]), tuple(counts[2:]))
    mode = {"zero": "constant", "periodic": "wrap"}.get(border, border)
    close(extend(x, margins, border), np.pad(x, ((0, 0), *margins), mode), 0)
    assert_forms_agree(lambda x: extend(x, margins, border), x)


@pytest.mark.parametrize("knots", [2, 8])
def test_curves_match_numpy_and_sums_at_knots_is_their_adjoint(knots):
    curve, position = random(2, 3, knots), (knots - 1) * torch.rand(2, 1, 37, dtype=torch.float64)
    expected = [
        [np.interp(at[0], range(knots), c) for c in curves]
        for curves, at in zip(curve, position, strict=True)
    ]
    close(curve_at(curve, position), np.array(expected), 1e-12)
    values = random(2, 3, 37)
    adjoint_product = (sums_at_knots(position, values, knots) * curve).sum()
    close(adjoint_product, (values * curve_at(curve, position)).sum(), 1e-10)
    assert_forms_agree(curve_at, curve, position)
    assert_forms_agree(lambda *args: sums_at_knots(*args, knots), position, values)


def test_a_window_far_wider_than_a_volume_is_summed_one_axis_at_a_time(both_forms):
    x = random(1, 3, 4, 5)
    close(window_sum(x, 151, 1, 3) / 151**3, scipy.ndimage.uniform_filter(x, (1, 151, 151, 151)))
    assert window_sum(x, 255, 16, 3).shape == x.shape  # Padded at once, it would take 500 GB.
