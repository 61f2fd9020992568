import subprocess
import sys

import numpy as np
import pytest
import pywt
import torch

import torchdenoise as td
from tests.support import close, photograph
from torchdenoise.wavelets import DTCWT, SWT, make_transform
from torchdenoise.wavelets.adapter import pytorch_wavelets
from torchdenoise.wavelets.dual_tree import _adaptive_pool

RULES = [
    td.WaveletThreshold,
    lambda **options: td.WaveletThreshold("sure", **options),
    td.MedianDeviationThreshold,
    td.MixedPriorBayes,
    lambda **options: td.MixedPriorBayes(posterior="exact", **options),
    td.WaveletWiener,
    td.BivariateShrink,
    td.ContextThreshold,
]


def levels_of(transform, x, sigma=1.0):
    return transform._decompose(td.Level(x, torch.full((1, 1, 1, 1), sigma), x[0, 0].numel()))[0]


@pytest.mark.parametrize("wavelet", ["haar", "db2", "sym4", "bior2.2"])
def test_swt_equals_pywavelets(wavelet, both_forms):
    x = torch.randn(32, 40, dtype=torch.float64)
    low, highs = SWT(wavelet, 3, "periodization")(x)
    expected = pywt.swt2(x.numpy(), wavelet, 3, trim_approx=True)
    close(low, expected[0], 1e-10)
    for high, bands in zip(highs, expected[:0:-1], strict=True):
        close(high, np.stack(bands), 1e-10)


@pytest.mark.parametrize("border", ["symmetric", "reflect", "zero", "periodization"])
@pytest.mark.parametrize("size", [(1, 1), (1, 8), (7, 9), (20, 20), (45, 33)])
def test_swt_inverts_at_any_size(size, border, both_forms):
    x, swt = torch.randn(size, dtype=torch.float64), SWT("db2", 3, border)
    close(swt.inverse(*swt(x), size), x, 1e-10)


@pytest.mark.parametrize("make", [td.MixedPriorBayes, lambda **kw: td.WaveletWiener("ml", **kw)])
def test_a_rule_in_the_swt_is_the_dwt_averaged_over_shifts(make):
    x = torch.zeros(128, 128, dtype=torch.float64)
    x[48:80, 48:80] = torch.randn(32, 32)
    dwt, swt = (make(wavelet="db2", levels=2, transform=name) for name in ("dwt", "swt"))
    spun = [dwt(x.roll((i, j), (0, 1)), 0.6).roll((-i, -j), (0, 1)) for i, j in np.ndindex(4, 4)]
    close(swt(x, 0.6), torch.stack(spun).mean(0), 1e-10)


@pytest.mark.parametrize("size", [(64, 64), (45, 38)])
def test_dtcwt_equals_pytorch_wavelets_and_inverts(size):
    x, dtcwt = torch.randn(2, 3, *size), DTCWT("near_sym_b", 3)
    expected = pytorch_wavelets().DTCWTForward("near_sym_b", "qshift_b", J=3)(x)
    torch.testing.assert_close(dtcwt(x), expected)
    close(dtcwt.inverse(*dtcwt(x), size), x)


@pytest.mark.parametrize(("name", "wavelet"), [("swt", "bior2.2"), ("dtcwt", "near_sym_a")])
def test_the_noise_level_of_each_band_is_predicted(name, wavelet):
    transform = make_transform(name, wavelet, 3, "symmetric")
    for level in levels_of(transform, torch.randn(8, 1, 256, 256)):
        margin = level.values.shape[-1] // 5
        inner = level.values[..., margin:-margin, margin:-margin]
        ratio = inner.square().mean((0, 1, 3, 4)).sqrt() / level.sigma.flatten()
        close(ratio, torch.ones_like(ratio), 0.04)


@pytest.mark.parametrize("transform", ["dwt", "swt", "dtcwt"])
def test_the_chi_square_test_has_the_nominal_false_alarm_rate(transform):
    module = td.MixedPriorBayes(alpha=0.1, transform=transform, levels=2)
    for level in levels_of(module.basis, torch.randn(8, 1, 256, 256)):
        energy = (level.values / level.sigma).square().flatten(0, 1)
        sums = torch.conv2d(
            energy, torch.ones(energy.shape[1], 1, 5, 5), None, 1, 0, level.spacing, energy.shape[1]
        )
        flagged = sums >= module.settings["alpha"]()[level.index, :, None, None]
        assert flagged.float().mean() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("name", "wavelet"), [("dwt", "db6"), ("dwt", "qmf9"), ("swt", "db4"), ("dtcwt", None)]
)
def test_parents_are_aligned_with_their_children(name, wavelet):
    x = torch.zeros(16, 1, 96, 96)
    for i, j in np.ndindex(4, 4):
        x[4 * i + j, 0, 40 + i, 50 + j] = 1
    level = levels_of(make_transform(name, wavelet, 2, "symmetric"), x)[0]
    for dim in (-2, -1):
        children, parents = (
            v.square().sum((0, 1, -3 - dim)) for v in (level.values, level.parents())
        )
        positions = torch.arange(children.shape[-1]) / level.spacing
        close(parents @ positions / parents.sum(-1), children @ positions / children.sum(-1), 1)


@pytest.mark.parametrize("make", RULES)
def test_every_rule_gains_from_a_redundant_transform(make):
    clean = photograph(name="ascent")
    x = td.add_noise(clean, 0.08, seed=0)
    dwt, swt, dtcwt = (td.psnr(make(transform=t)(x), clean) for t in ("dwt", "swt", "dtcwt"))
    assert min(swt, dtcwt) > dwt


def test_dtcwt_lists_its_wavelets_in_the_error():
    with pytest.raises(ValueError, match=r"near_sym_b.*'db4'"):
        td.WaveletThreshold(transform="dtcwt", wavelet="db4")


def test_dtcwt_loads_without_pkg_resources_and_leaves_no_stub():
    code = (
        "import sys, torch, torchdenoise as td;"
        "td.WaveletThreshold(transform='dtcwt')(torch.rand(8, 8), 0.1);"
        "print('pkg_resources' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(("size", "count"), [(21, 11), (22, 11), (11, 6), (13, 8), (1, 4), (30, 7)])
def test_dtcwt_pools_a_noise_map_as_adaptive_pooling_does(size, count):
    x = torch.rand(2, 3, size)
    close(_adaptive_pool(x, -1, count), torch.nn.functional.adaptive_avg_pool1d(x, count))
